#include "bindings/common.hpp"

namespace psplit::bindings {
namespace {

struct LayoutHandle {
  std::shared_ptr<const Layout> layout;
};

double number_or_nan(py::handle object) {
  return object.is_none() ? std::nan("") : py::cast<double>(object);
}

Recipe to_recipe(py::handle object) {
  static const std::map<std::string, Recipe::Kind> kinds{{"none", Recipe::Kind::none},
                                                         {"single", Recipe::Kind::single},
                                                         {"polytope", Recipe::Kind::polytope},
                                                         {"chain", Recipe::Kind::chain},
                                                         {"slices", Recipe::Kind::slices}};
  Recipe recipe{
      kinds.at(py::cast<std::string>(object.attr("kind"))), to_indices(object.attr("terms")), {}};
  for (const py::handle part : object.attr("parts")) recipe.parts.push_back(to_recipe(part));
  return recipe;
}

LayoutHandle to_layout(const py::sequence& blocks) {
  Layout layout;
  for (const py::handle block : blocks) {
    BlockSpec& spec =
        layout.emplace_back(BlockSpec{.prox = to_recipe(block.attr("prox")),
                                      .smooth = to_indices(block.attr("smooth")),
                                      .carrier = py::cast<Index>(block.attr("carrier")),
                                      .map = to_map(block.attr("map")),
                                      .alpha = number_or_nan(block.attr("alpha")),
                                      .rho = number_or_nan(block.attr("rho")),
                                      .growth = py::cast<double>(block.attr("growth")),
                                      .backtrack = py::cast<bool>(block.attr("backtrack"))});
    for (const py::handle inner : block.attr("inner")) spec.inner.push_back(to_map(inner));
  }
  return {std::make_shared<Layout>(std::move(layout))};
}

Problem to_problem(Index n, const py::list& ops, const py::list& maps, const LayoutHandle& layout,
                   double constant, bool verbatim) {
  require(ops.size() == maps.size(), "each operator needs a map");
  Problem problem{n, {}, layout.layout, constant, verbatim};
  problem.terms.reserve(ops.size());
  for (std::size_t i = 0; i < ops.size(); ++i) {
    problem.terms.push_back({py::cast<OperatorHandle&>(ops[i]).op, to_map(maps[i])});
  }
  problem.check();
  return problem;
}

Settings to_settings(const py::object& options, int threads) {
  Settings settings{.method = py::cast<std::string>(options.attr("method")),
                    .tol = py::cast<double>(options.attr("tol")),
                    .time_limit = given_or(number_or_nan(options.attr("time_limit")), kInf),
                    .max_iter = py::cast<Index>(options.attr("max_iter")),
                    .threads = threads,
                    .history = py::cast<bool>(options.attr("history")),
                    .gamma = number_or_nan(options.attr("gamma")),
                    .delta = py::cast<double>(options.attr("delta")),
                    .rho_max = number_or_nan(options.attr("rho_max")),
                    .relaxation = number_or_nan(options.attr("relaxation"))};
  for (const py::handle part : options.attr("disable"))
    settings.disable.insert(py::cast<std::string>(part));
  return settings;
}

std::vector<Vec> to_vecs(py::handle arrays) {
  std::vector<Vec> vecs;
  for (const py::handle array : arrays) vecs.push_back(to_vec(array));
  return vecs;
}

py::list to_arrays(const std::vector<Vec>& vecs) {
  py::list arrays;
  for (const Vec& vec : vecs) arrays.append(to_array(vec));
  return arrays;
}

// None, or (x, z, w, the blocks' x, steps, gamma).
Start to_start(py::handle object) {
  if (object.is_none()) return {};
  const auto parts = py::cast<py::tuple>(object);
  return {to_vec(parts[0]),
          {to_vec(parts[1]), to_vecs(parts[2]), to_vecs(parts[3]), to_vec(parts[4]),
           number_or_nan(parts[5])}};
}

Observer to_observer(py::handle function, bool every_iteration) {
  if (function.is_none()) return {};
  const auto notify =
      [held = hold(py::reinterpret_borrow<py::object>(function))](const Snapshot& now) {
        const py::gil_scoped_acquire gil;
        try {
          return py::cast<bool>((*held)(now.iteration, to_array(now.x), now.primal, now.dual,
                                        now.forward_evals, now.time));
        } catch (...) {
          throw Abort{std::current_exception()};
        }
      };
  return {notify, every_iteration};
}

Outcome solve(const Problem& problem, const Settings& settings, py::handle start,
              py::handle observer, bool every_iteration) {
  const Start from = to_start(start);
  const Observer watcher = to_observer(observer, every_iteration);
  Outcome outcome;
  run_released(settings.threads, [&] { outcome = Solve(problem, from, settings, watcher).run(); });
  return outcome;
}

// Fills `outcomes` with what has finished, even if it then raises.
void solve_many(const py::tuple& problems, const Settings& settings, const py::list& starts,
                const py::list& observers, bool path, const py::object& progress,
                py::list outcomes) {
  std::vector<Job> jobs;
  jobs.reserve(problems.size());
  for (std::size_t k = 0; k < problems.size(); ++k) {
    jobs.push_back({&py::cast<const Problem&>(problems[k]),
                    k < starts.size() ? to_start(starts[k]) : Start{},
                    k < observers.size() ? to_observer(observers[k], true) : Observer{},
                    {}});
  }
  Batch batch(jobs, settings);
  std::exception_ptr failure;
  try {
    run_released(
        settings.threads, [&] { path ? batch.solve_as_path() : batch.solve_independently(); },
        [&] {
          if (!progress.is_none()) progress(batch.finished());
        });
  } catch (...) {
    failure = std::current_exception();
  }
  for (Job& job : jobs)
    outcomes.append(job.outcome ? py::cast(std::move(*job.outcome)) : py::none());
  if (failure) std::rethrow_exception(failure);
}

py::tuple summary(const Outcome& o) {
  return py::make_tuple(static_cast<int>(o.status), to_array(o.x), o.verdict.objective,
                        o.verdict.primal, o.verdict.dual, o.iterations, o.forward_evals, o.time);
}

py::tuple state(const Outcome& o) {
  const State& s = o.state;
  return py::make_tuple(to_array(s.z), to_arrays(s.w), to_arrays(s.x), to_array(s.steps), s.gamma);
}

py::tuple explanation(const Outcome& o) {
  py::list culprits, used;
  for (const Index i : o.culprits) culprits.append(i);
  for (const std::string_view part : o.used) used.append(py::str(part));
  return py::make_tuple(o.reason, culprits, used);
}

}  // namespace

void bind_solver(py::module_& module) {
  py::class_<LayoutHandle>(module, "Layout").def(py::init(&to_layout));
  py::class_<Settings>(module, "Settings").def(py::init(&to_settings));
  py::class_<Problem>(module, "Problem")
      .def(py::init(&to_problem))
      .def("calls_python", &Problem::calls_python)
      .def("cost", &Problem::cost)
      .def("objective", [](const Problem& problem, const Array& x) {
        require(x.size() == problem.n, "the vector has the wrong length");
        double value = 0;
        run_released(1, [&] { value = objective_at(problem, view(x)); });
        return value;
      });
  py::class_<Outcome>(module, "Outcome")
      .def("summary", summary)
      .def("state", state)
      .def("explanation", explanation)
      .def("duals", [](const Outcome& o) { return to_arrays(o.duals); })
      .def("history", [](const Outcome& o) { return to_array(o.history); })
      .def("raise_error", [](const Outcome& o) {
        if (o.error) std::rethrow_exception(o.error);
      });
  module.def("solve", solve);
  module.def("solve_many", solve_many);
}

}  // namespace psplit::bindings
