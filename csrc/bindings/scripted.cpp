// Lets tests drive the scheduler, the incumbent and the check schedule with made-up methods.
#include "bindings/common.hpp"
#include "driver/check_schedule.hpp"
#include "driver/incumbent.hpp"
#include "driver/scheduler.hpp"

namespace psplit::bindings {
namespace {

// Its x counts the steps on from its start. A negative residual says that it is stuck.
class Scripted final : public Method {
 public:
  Scripted(std::string_view name, py::object script, Context& context, const Start& start)
      : name_(name),
        script_(std::move(script)),
        context_(context),
        x_(start.x.empty() ? 0 : start.x[0]) {}

  std::string_view name() const override { return name_; }
  Progress step(double) override {
    const auto [work, residual] = script_(++steps_, x_).cast<std::pair<double, double>>();
    context_.work += work, ++x_;
    return {.primal = std::abs(residual), .stuck = residual < 0};
  }
  void current(Out x) override { x[0] = x_; }
  void report(Point& point) override { point.x = {x_}; }
  void save(State&) const override {}

 private:
  std::string_view name_;
  py::object script_;
  Context& context_;
  double x_;
  Index steps_ = 0;
};

// The name, the listed price, the price once asked, and script(step, x) -> (work, residual).
using ScriptedRow = std::tuple<std::string, double, double, py::object>;

// Returns the name of each step's method, until the residual is below tol or is not finite.
py::list schedule(const py::tuple& given, double tol, Index most_steps, const py::object& best,
                  std::string winner) {
  std::vector<ScriptedRow> rows;
  for (const py::handle row : given) rows.push_back(row.cast<ScriptedRow>());
  const Problem problem{1, {}, std::make_shared<Layout>(1)};
  const Scaling scaling{kOnes};
  const Settings settings{.tol = tol};
  Workspace workspace;
  Context context{settings, workspace};
  std::vector<Route> table;
  for (const ScriptedRow& row : rows) {
    const auto offer = [&](const Task&, const Handoff& handoff) {
      return offer_of(
          std::make_unique<Scripted>(std::get<0>(row), std::get<3>(row), context, handoff.start),
          std::get<2>(row));
    };
    table.push_back({std::get<0>(row), [&](const Task&) { return std::get<1>(row); }, offer});
  }
  require(!rows.empty() && rows.size() <= 32 && std::get<1>(rows[0]) < kInf &&
              std::get<2>(rows[0]) < kInf,
          "the first row must apply");
  const Start start{.method = std::move(winner)};
  Scheduler scheduler(table, {problem, scaling, context}, start, [&] {
    return best.is_none() ? std::nullopt : std::optional(Start{{best.cast<double>()}});
  });
  py::list names;
  for (double residual = 1;
       residual > tol && residual < kInf && std::cmp_less(names.size(), most_steps);) {
    residual = scheduler.step(tol).worst();
    names.append(scheduler.name());
  }
  return names;
}

void offer_scripted(Incumbent& incumbent, const Array& x, double objective, double bound,
                    double violation, double residual) {
  Point point;
  point.x.assign(view(x).begin(), view(x).end());
  Verdict verdict{.objective = objective,
                  .lower_bound = bound,
                  .primal = residual,
                  .dual = residual,
                  .violation = violation,
                  .gap = (objective - bound) / std::abs(objective)};
  incumbent.offer(point, verdict);
}

}  // namespace

void bind_scripted(py::module_& module) {
  module.def("schedule", schedule);
  py::class_<Incumbent>(module, "Incumbent")
      .def(py::init<double, double>())
      .def("offer", offer_scripted)
      .def_property_readonly("x", [](const Incumbent& own) { return to_array(own.x); })
      .def_property_readonly("is_solved", &Incumbent::is_solved)
      .def_property_readonly("lower_bound", &Incumbent::lower_bound);
  py::class_<CheckSchedule>(module, "CheckSchedule")
      .def(py::init<double>())
      .def("aim_at", &CheckSchedule::aim_at)
      .def("is_due", [](const CheckSchedule& own, double residual, Index k,
                        double work) { return own.is_due({residual}, k, work); })
      .def("record", [](CheckSchedule& own, double residual, Index k, double work, double shortfall,
                        double repair) { own.record({residual}, k, work, shortfall, repair); })
      .def("repair_effort", &CheckSchedule::repair_effort);
}

}  // namespace psplit::bindings
