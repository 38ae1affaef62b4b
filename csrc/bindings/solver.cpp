#include "bindings/common.hpp"
#include "kernels/vector.hpp"
#include "linops/recent_products.hpp"

namespace psplit::bindings {
namespace {

struct ProblemHandle {
  std::shared_ptr<const Problem> problem;
};

// Each piece is a tuple that starts with its operator, its role, and None or its map.
ProblemHandle to_problem(Index n, const py::list& pieces, const LayoutHandle& layout,
                         double constant, bool verbatim) {
  Problem problem{n, {}, layout.layout, constant, verbatim};
  problem.terms.reserve(pieces.size());
  for (const py::handle item : pieces) {
    const auto piece = py::cast<py::tuple>(item);
    const MapPtr map = piece[2].is_none() ? nullptr : to_map(piece[2].attr("_native"));
    problem.terms.push_back(
        {only(py::cast<OperatorHandle&>(piece[0])), map, py::cast<int>(piece[1])});
  }
  problem.check();
  return {std::make_shared<Problem>(std::move(problem))};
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
  if (const py::object rule = options.attr("select"); !rule.is_none())
    settings.select = py::cast<std::string>(rule);
  if (const py::object count = options.attr("blocks_per_iteration"); !count.is_none())
    settings.blocks_per_iteration = py::cast<Index>(count);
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

// None, or (x, z, w, the blocks' x, steps, gamma, the method that finished).
Start to_start(py::handle object) {
  if (object.is_none()) return {};
  const auto parts = py::cast<py::tuple>(object);
  return {to_vec(parts[0]),
          {to_vec(parts[1]), to_vecs(parts[2]), to_vecs(parts[3]), to_vec(parts[4]),
           number_or_nan(parts[5])},
          py::cast<std::string>(parts[6])};
}

// What one solve leaves for the next. The caller lets only one at a time use it.
struct WorkspaceHandle {
  Workspace workspace;
  Memo memo;
  RecentProducts products;
};

Outcome solve(const ProblemHandle& handle, const Settings& settings, py::handle start,
              py::handle observer, bool every_iteration, WorkspaceHandle* kept) {
  const Start from = to_start(start);
  const Observer watcher = to_observer(observer, every_iteration);
  Outcome outcome;
  run_released(settings.threads, [&] {
    Workspace workspace;
    Memo memo("order");  // several methods may plan the same system
    const Memo::Scope scope(kept ? kept->memo : memo);
    RecentProducts products;
    // A user's own code may change a matrix that it also uses.
    const bool is_sealed = !handle.problem->calls_python() && !every_iteration;
    const RecentProducts::Scope recent(!is_sealed ? nullptr : kept ? &kept->products : &products);
    outcome =
        Solve(*handle.problem, from, settings, watcher, kept ? kept->workspace : workspace).run();
  });
  return outcome;
}

// `planned` yields (problem, start, observer).
Supply to_supply(const py::iterator& planned) {
  return [&planned](Index most, std::vector<Job>& jobs) {
    run_or_abort([&] {
      while (length(jobs) < most) {
        const auto item = py::reinterpret_steal<py::object>(PyIter_Next(planned.ptr()));
        if (PyErr_Occurred()) throw py::error_already_set();
        if (!item) return;
        const auto parts = py::cast<py::tuple>(item);
        jobs.push_back({py::cast<ProblemHandle&>(parts[0]).problem,
                        to_start(parts[1]),
                        to_observer(parts[2], true),
                        {}});
      }
    });
  };
}

// Fills `outcomes` with what has finished, even if it then raises.
void solve_many(const py::iterator& planned, const Settings& settings, bool path,
                const py::object& progress, py::list outcomes) {
  std::atomic<Index> finished = 0;
  Batch batch(to_supply(planned), settings, finished);
  std::exception_ptr failure;
  try {
    run_released(
        settings.threads, [&] { path ? batch.solve_as_path() : batch.solve_independently(); },
        [&] {
          if (!progress.is_none()) call_with(progress, py::make_tuple(finished.load()));
        });
  } catch (...) {
    failure = std::current_exception();
  }
  for (Job& job : batch.jobs())
    outcomes.append(job.outcome ? py::cast(std::move(*job.outcome)) : py::none());
  if (failure) std::rethrow_exception(failure);
}

// The stopping test alone, for its own tests. A smooth term's dual is taken to be its gradient.
py::dict judge_point(const ProblemHandle& handle, const Array& x, py::handle duals, double tol,
                     double effort) {
  const Problem& problem = *handle.problem;
  Point point(problem);
  point.x = to_vec(x);
  const std::vector<Vec> given = to_vecs(duals);
  require(length(point.x) == problem.n &&
              std::ranges::equal(given, point.y, {}, &Vec::size, &Vec::size),
          "a vector has the wrong length");
  Verdict v;
  run_released(1, [&] {
    for (Index i = 0; i < length(given); ++i) {
      const Operator& op = *problem.terms[i].op;
      Vec a(point.p[i].size());
      apply_map(problem.terms[i].map, point.x, a);
      project_domain(op, a, point.p[i]);
      op.traits().has_gradient ? op.gradient(a, point.y[i]) : copy(given[i], point.y[i]);
    }
    const Scaling scaling = equilibrate(problem);
    v = judge({problem, scaling}, point, {.tol = tol, .effort = effort});
  });
  using namespace py::literals;
  return py::dict("solved"_a = v.is_within(tol), "lower_bound"_a = v.lower_bound, "gap"_a = v.gap,
                  "estimate"_a = v.estimate, "violation"_a = v.violation, "dual"_a = v.dual);
}

py::tuple summary(const Outcome& o) {
  return py::make_tuple(static_cast<int>(o.status), to_array(o.x), o.verdict.objective,
                        o.verdict.lower_bound, o.verdict.primal, o.verdict.dual, o.iterations,
                        o.forward_evals, o.time);
}

py::tuple state(const Outcome& o) {
  const State& s = o.state;
  return py::make_tuple(to_array(s.z), to_arrays(s.w), to_arrays(s.x), to_array(s.steps), s.gamma);
}

py::tuple explanation(const Outcome& o) {
  return py::make_tuple(o.reason, to_list(o.culprits), list_parts(o.used, o.presolve));
}

py::tuple evidence(const Outcome& o) {
  const Verdict& v = o.verdict;
  return py::make_tuple(v.gap, v.estimate, v.rounding, kObjectiveTolerance * o.tol, v.violation,
                        kConstraintTolerance * o.tol);
}

}  // namespace

Observer to_observer(py::handle function, bool every_iteration) {
  if (function.is_none()) return {};
  const auto notify = [held = hold(py::reinterpret_borrow<py::object>(function))](
                          const Snapshot& now) {
    bool stop = false;
    run_or_abort([&] {
      stop =
          py::cast<bool>(call_with(*held, py::make_tuple(now.iteration, to_array(now.x), now.primal,
                                                         now.dual, now.forward_evals, now.time)));
    });
    return stop;
  };
  return {notify, every_iteration};
}

void bind_solver(py::module_& module) {
  py::class_<Settings>(module, "Settings").def(py::init(&to_settings));
  py::class_<ProblemHandle>(module, "Problem")
      .def(py::init(&to_problem))
      .def("calls_python", [](const ProblemHandle& h) { return h.problem->calls_python(); })
      .def("judge", judge_point)
      .def("cost", [](const ProblemHandle& h) { return h.problem->cost(); })
      .def("objective", [](const ProblemHandle& handle, const Array& x) {
        const Problem& problem = *handle.problem;
        require(x.size() == problem.n, "the vector has the wrong length");
        double value = 0;
        run_released(1, [&] { value = objective_at(problem, view(x)); });
        return value;
      });
  py::class_<Outcome>(module, "Outcome")
      .def("summary", summary)
      .def("state", state)
      .def("explanation", explanation)
      .def("evidence", evidence)
      .def("iterations", [](const Outcome& o) { return to_list(o.ran); })
      .def("duals", [](const Outcome& o) { return to_arrays(o.duals); })
      .def("history", [](const Outcome& o) { return to_array(o.history); })
      .def("raise_error", [](const Outcome& o) {
        if (o.error) std::rethrow_exception(o.error);
      });
  py::class_<WorkspaceHandle>(module, "Workspace").def(py::init());
  module.def("solve", solve);
  module.def("solve_many", solve_many);
}

}  // namespace psplit::bindings
