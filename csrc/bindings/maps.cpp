#include "bindings/common.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linops/symmetric.hpp"

namespace psplit::bindings {
namespace {

constexpr double kWorthReleasing = 1e5;  // the cost of a product
constexpr double kTinyEntry = 0x1p-80;

class PythonMap final : public LinearMap {
 public:
  PythonMap(Index rows, Index cols, py::object apply, py::object adjoint)
      : LinearMap(rows, cols), apply_(hold(std::move(apply))), adjoint_(hold(std::move(adjoint))) {
    require(rows >= 0 && cols >= 0, "a size is negative");
  }

  void apply(In x, Out y) const override { call_python(*apply_, x, y); }
  void adjoint(In y, Out x) const override { call_python(*adjoint_, y, x); }
  bool calls_python() const override { return true; }

  double cost() const override {
    return kPythonCallCost + kPythonEntryCost * static_cast<double>(rows() + cols());
  }

 private:
  std::shared_ptr<const py::object> apply_, adjoint_;
};

// Whether the entries are float32. Anything but aligned, native floats is refused.
bool is_single(const py::array& array) {
  const bool single = py::isinstance<py::array_t<float>>(array);
  const bool aligned = reinterpret_cast<std::uintptr_t>(array.data()) % array.itemsize() == 0;
  require((single || py::isinstance<py::array_t<double>>(array)) && aligned,
          "expected aligned floats");
  return single;
}

// A view of its own, since the caller's array object could be reshaped or resized in place.
Owner keep(const py::array& array) { return hold(array.attr("view")()); }

// Of the last two axes. Nothing unless the rows or the columns are contiguous.
std::optional<DenseStorage::View> view_of(const py::array& array) {
  const bool single = is_single(array);
  const Index item = array.itemsize(), first = array.ndim() - 2;
  for (const int line : {0, 1}) {
    const Index lines = array.shape(first + line), width = array.shape(first + 1 - line);
    const Index stride =
        lines > 1 && width > 0 && array.size() > 0 ? array.strides(first + line) : width * item;
    const bool contiguous =
        width <= 1 || array.size() == 0 || array.strides(first + 1 - line) == item;
    if (contiguous && stride >= width * item && stride % item == 0)
      return DenseStorage::View{{array.data(), single, lines, width, stride / item}, line == 1};
  }
  return {};
}

// An array of three axes has a matrix for each problem of a stack.
py::object borrow_dense(const py::array& array) {
  require(array.ndim() == 2 || array.ndim() == 3, "expected a matrix");
  const auto found = view_of(array);
  if (!found || (array.ndim() == 3 && array.strides(0) % array.itemsize() != 0)) return py::none();
  if (array.ndim() == 2) return py::cast(MapHandle{dense_map(*found, keep(array))});
  const auto make = [first = *found, count = array.shape(0), step = array.strides(0),
                     owner = keep(array)](Index k) {
    check_problem(k, count);
    DenseStorage::View own = first;
    own.matrix.data = static_cast<const char*>(first.matrix.data) + k * step;
    return dense_map(own, nullptr);
  };
  return py::cast(MapHandle{nullptr, make});
}

MapHandle borrow_sparse(const py::array& values, const py::array& indices, const py::array& indptr,
                        Index lines, Index width, bool transposed) {
  require(lines >= 0 && width >= 0 && values.ndim() == 1 && (values.flags() & py::array::c_style) &&
              values.size() == indices.size(),
          "the sparse matrix has arrays of different lengths");
  Sparse matrix{values.data(), is_single(values), lines, width, to_indices(indptr), {}};
  if (py::isinstance<py::array_t<std::int32_t, py::array::c_style>>(indices)) {
    const auto own = py::cast<ArrayOf<std::int32_t>>(indices);
    matrix.column = std::vector<std::int32_t>(own.data(), own.data() + own.size());
  } else {
    matrix.column = to_indices(indices);
  }
  check_structure(matrix);
  if (is_canonical(matrix)) return {sparse_map(std::move(matrix), transposed, keep(values))};
  // SciPy sorts, merges and prunes entries in place, even for a call that only reads.
  const py::array own = values.attr("copy")();
  matrix.values = own.data();
  return {sparse_map(std::move(matrix), transposed, keep(own))};
}

template <bool Adjoint>
Array product(const MapHandle& handle, const Array& in, int threads) {
  const LinearMap& map = *only(handle);
  require(in.size() == (Adjoint ? map.rows() : map.cols()), "the vector has the wrong length");
  Array result(Adjoint ? map.cols() : map.rows());
  const Out out = mutable_view(result);
  run_released(threads, [&] { Adjoint ? map.adjoint(view(in), out) : map.apply(view(in), out); });
  return result;
}

// Small checks keep the GIL: releasing it costs more than they do.
void run_check(const LinearMap& map, int threads, const std::function<void()>& check) {
  map.cost() < kWorthReleasing ? check() : run_released(threads, check);
}

// One product with tiny entries, which cannot overflow, carries any NaN or infinity to the result.
bool has_finite_entries(const LinearMap& map) {
  const Scratch x(map.cols()), y(map.rows());
  // A dense map keeps the squares of its columns, which spares the solve a pass of its own.
  if (map.as<DenseStorage>()) {
    fill(y, 1);
    map.as<Entrywise>()->adjoint_squared(y, x);
    if (all_finite(x)) return true;
  }
  fill(x, kTinyEntry);
  map.apply(x, y);
  return all_finite(y);
}

bool is_finite(const MapHandle& handle, int threads) {
  const LinearMap& map = *only(handle);
  bool finite = true;
  run_check(map, threads, [&] { finite = has_finite_entries(map); });
  return finite;
}

// The same maps, each checked by the thread that makes it: for symmetry too, given a tolerance.
MapHandle checked_on_use(const MapHandle& handle, double tolerance) {
  return {nullptr, [=](Index k) {
            MapPtr map = handle.of(k);
            require(tolerance > 0 ? inspect_symmetric(*map, tolerance) == Flaw::none
                                  : has_finite_entries(*map),
                    "a matrix is flawed");
            return map;
          }};
}

// A product for each problem of a stack. That of a flawed matrix is NaN.
Array products(const MapHandle& handle, const Array& in, Index outputs, bool adjoint, int threads) {
  require(in.ndim() == 2, "expected a row for each problem");
  const Index count = in.shape(0), inputs = in.shape(1);
  Array result({count, outputs});
  const auto multiply = [&, X = view(in), Y = mutable_view(result)](Index k) {
    const Out y = Y.subspan(k * outputs, outputs);
    MapPtr map;
    try {
      map = handle.of(k);
    } catch (const std::invalid_argument&) {
      return fill(y, std::nan(""));
    }
    require((adjoint ? map->rows() : map->cols()) == inputs &&
                (adjoint ? map->cols() : map->rows()) == outputs,
            "the vectors have the wrong length");
    adjoint ? map->adjoint(X.subspan(k * inputs, inputs), y)
            : map->apply(X.subspan(k * inputs, inputs), y);
  };
  run_released(threads, [&] { run_tasks(count, multiply); });
  return result;
}

int find_flaw(const MapHandle& handle, double tolerance, int threads) {
  Flaw flaw = Flaw::none;
  run_check(*only(handle), threads, [&] { flaw = inspect_symmetric(*only(handle), tolerance); });
  return static_cast<int>(flaw);
}

}  // namespace

void bind_maps(py::module_& module) {
  py::class_<MapHandle>(module, "Map")
      .def("varies", &MapHandle::varies)
      .def("apply", product<false>)
      .def("adjoint", product<true>)
      .def("products", products)
      .def("checked_on_use", checked_on_use)
      .def("is_finite", is_finite)
      .def("find_flaw", find_flaw);
  module.def("dense_map", borrow_dense);
  module.def("sparse_map", borrow_sparse);
  module.def("python_map", [](Index rows, Index cols, py::object apply, py::object adjoint) {
    return MapHandle{std::make_shared<PythonMap>(rows, cols, std::move(apply), std::move(adjoint))};
  });
  module.def("make_map", make_map);
}

}  // namespace psplit::bindings
