#include "bindings/common.hpp"
#include "driver/stack_batch.hpp"
#include "kernels/vector.hpp"

namespace psplit::bindings {
namespace {

// The pieces are as for a problem.
StackHandle to_stack(Index count, Index n, const py::list& pieces, const LayoutHandle& layout,
                     const Array& constants, bool verbatim) {
  require(n > 0 && (constants.size() == 1 || constants.size() == count), "the stack is malformed");
  StackHandle handle{{count, n, {}, layout.layout, view(constants), verbatim}, constants};
  for (const py::handle item : pieces) {
    const auto piece = py::cast<py::tuple>(item);
    handle.stack.terms.push_back(
        {py::cast<OperatorHandle&>(piece[0]),
         piece[2].is_none() ? MapHandle{} : py::cast<MapHandle&>(piece[2].attr("_native")),
         py::cast<int>(piece[1])});
  }
  return handle;
}

double objective_of(const StackHandle& handle, Index k, const Array& x) {
  Problem problem;
  require(x.size() == handle.stack.n && handle.stack.fill(k, problem),
          "the vector has the wrong length");
  problem.check();
  double value = 0;
  run_released(1, [&] { value = objective_at(problem, view(x)); });
  return value;
}

Table to_table(const Stack& stack, py::handle x, py::handle numbers, const py::list& duals) {
  const Out cells = writable(numbers, stack.count);
  const auto count = static_cast<std::size_t>(stack.count);
  Table table{
      stack.n, writable(x, stack.count), {reinterpret_cast<Numbers*>(cells.data()), count}, {}};
  for (const py::handle own : duals) table.duals.push_back(writable(own, stack.count));
  require(cells.size_bytes() == table.numbers.size_bytes() &&
              length(table.x) == stack.count * stack.n && table.duals.size() == stack.terms.size(),
          "the table does not match the stack");
  return table;
}

py::tuple to_python(const Sheet& sheet, std::string_view short_cut) {
  py::list notes, errors;
  for (const Note& note : sheet.notes)
    notes.append(py::make_tuple(to_list(note.ran), list_parts(note.used, note.presolve),
                                note.reason, to_list(note.culprits)));
  for (const auto& [k, error] : sheet.errors)
    errors.append(py::make_tuple(k, Outcome{.error = error}));
  return py::make_tuple(to_array(sheet.records), notes, errors, short_cut);
}

// `starts` is (x, records, places), and `observers(k)` gives the observer of a problem. It appends
// (records, notes, errors, the short cut) to `sheet`, even if it then raises. Returns how many have
// finished.
Index solve_stack(const StackHandle& handle, const Settings& settings, bool path,
                  const std::array<Array, 3>& starts, const py::object& observers,
                  const py::object& progress, Table table, py::list sheet) {
  const Stack& stack = handle.stack;
  const Starts from{view(starts[0]), view(starts[1]), view(starts[2])};
  const Index rows = length(from.x) / stack.n;
  require(length(from.x) == rows * stack.n && (rows <= 1 || rows == stack.count) &&
              (from.places.empty() || length(from.places) == rows),
          "the starts do not match the stack");
  StackBatch::Observers watchers;
  if (!observers.is_none())
    watchers = [&](Index k) {
      Observer own;
      run_or_abort([&] { own = to_observer(call_with(observers, py::make_tuple(k)), true); });
      return own;
    };
  StackBatch batch(stack, settings, from, watchers, path, std::move(table));
  std::exception_ptr failure;
  try {
    run_released(
        settings.threads, [&] { batch.solve(); },
        [&] {
          if (!progress.is_none()) call_with(progress, py::make_tuple(batch.finished()));
        });
  } catch (...) {
    failure = std::current_exception();
  }
  sheet.append(to_python(batch.bind(), batch.short_cut()));
  if (failure) std::rethrow_exception(failure);
  return batch.finished();
}

// The rows with an entry that is NaN, or outside least .. most.
py::array_t<Index> rows_outside(const Array& rows, double least, double most, int threads) {
  require(rows.ndim() == 2, "expected a row for each problem");
  const Index count = rows.shape(0), width = rows.shape(1),
              shards = shard_count(rows.size(), kVectorGrain);
  std::vector<Indices> found(shards);
  const auto search = [&, all = view(rows)](Index s) {
    const auto is_bad = [=](Index begin, Index end) {
      return sum(end - begin, [=, v = all.data() + begin](Index j) {
               return ((v[j] >= least) & (v[j] <= most)) ? 0.0 : 1.0;
             }) > 0;
    };
    const Range own = shard(count, shards, s);
    if (!is_bad(own.begin * width, own.end * width)) return;
    for (Index k = own.begin; k < own.end; ++k) {
      if (is_bad(k * width, (k + 1) * width)) found[s].push_back(k);
    }
  };
  run_released(threads, [&] { run_tasks(shards, search); });
  for (Index s = 1; s < shards; ++s)
    found[0].insert(found[0].end(), found[s].begin(), found[s].end());
  return py::array_t<Index>(length(found[0]), found[0].data());
}

// A copy in C's order, made on all the threads.
Array by_rows(const py::array_t<double, py::array::forcecast | kAligned>& given, int threads) {
  const auto from = given.unchecked<2>();
  const Index count = from.shape(0), width = from.shape(1),
              shards = shard_count(from.size(), kVectorGrain);
  Array rows({count, width});
  const auto copy_shard = [&, to = mutable_view(rows)](Index s) {
    const Range own = shard(count, shards, s);
    for (Index k = own.begin; k < own.end; ++k) {
      for (Index j = 0; j < width; ++j) to[k * width + j] = from(k, j);
    }
  };
  run_released(threads, [&] { run_tasks(shards, copy_shard); });
  return rows;
}

}  // namespace

void bind_stacks(py::module_& module) {
  py::class_<StackHandle>(module, "Stack")
      .def(py::init(&to_stack))
      .def("objective", objective_of)
      .def("solve", [](const StackHandle& handle, const Settings& settings, bool path,
                       const py::tuple& starts, const py::object& observers,
                       const py::object& progress, py::handle x, py::handle numbers,
                       const py::list& duals, const py::list& sheet) {
        return solve_stack(
            handle, settings, path,
            {py::cast<Array>(starts[0]), py::cast<Array>(starts[1]), py::cast<Array>(starts[2])},
            observers, progress, to_table(handle.stack, x, numbers, duals), sheet);
      });
  module.attr("objective_promise") = kObjectiveTolerance;
  module.attr("constraint_promise") = kConstraintTolerance;
  module.def("by_rows", by_rows);
  module.def("rows_outside", rows_outside);
}

}  // namespace psplit::bindings
