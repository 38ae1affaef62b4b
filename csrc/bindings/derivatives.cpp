#include "driver/derivatives.hpp"

#include "bindings/common.hpp"

namespace psplit::bindings {
namespace {

// An item of `terms` may be None.
PerProblem to_rows(Index count, py::handle x, const py::list& terms) {
  PerProblem rows{writable(x, count), {}};
  for (const py::handle own : terms)
    rows.terms.push_back(own.is_none() ? Out() : writable(own, count));
  return rows;
}

struct DerivativesHandle {
  DerivativesHandle(const py::object& given, const py::object& x, const py::list& duals)
      : owners(py::make_tuple(given, x, py::tuple(duals))),
        stack(py::cast<StackHandle&>(given).stack),
        solutions(to_rows(stack.count, x, duals)),
        derivatives(stack, solutions) {
    require(length(solutions.x) == stack.count * stack.n &&
                solutions.terms.size() == stack.terms.size(),
            "the solutions do not match the stack");
    obstacle = derivatives.find_obstacle();
  }

  PerProblem matching(py::handle x, const py::list& terms, bool is_optional) const {
    const PerProblem rows = to_rows(stack.count, x, terms);
    const auto fits = [=](Out own, Out wanted) {
      return own.size() == wanted.size() || (is_optional && own.empty());
    };
    require(rows.x.size() == solutions.x.size() &&
                (std::ranges::equal(rows.terms, solutions.terms, fits) ||
                 (is_optional && terms.empty())),
            "a vector has the wrong length");
    return rows;
  }

  void run(const Settings& settings, const std::function<void()>& body) {
    require(obstacle < 0, "a term has no derivative");
    run_released(settings.threads, body);
  }

  py::tuple owners;
  const Stack& stack;
  PerProblem solutions;
  Derivatives derivatives;
  Index obstacle = -1;
};

}  // namespace

void bind_derivatives(py::module_& module) {
  py::class_<DerivativesHandle>(module, "Derivatives")
      .def(py::init<const py::object&, const py::object&, const py::list&>())
      .def_readonly("obstacle", &DerivativesHandle::obstacle)
      .def("finish",
           [](DerivativesHandle& own, const Settings& settings) {
             own.run(settings, [&] { own.derivatives.finish(settings); });
           })
      .def("solve", [](DerivativesHandle& own, const Settings& settings, bool transposed,
                       py::handle load, const py::list& shifts, py::handle dx, const py::list& dy) {
        const PerProblem given = own.matching(load, shifts, true),
                         found = own.matching(dx, dy, false);
        own.run(settings, [&] { own.derivatives.solve(settings, given, transposed, found); });
      });
}

}  // namespace psplit::bindings
