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

// None unless the rows or the columns are contiguous.
py::object borrow_dense(const py::array& array) {
  require(array.ndim() == 2, "expected a matrix");
  const bool single = is_single(array);
  const Index item = array.itemsize();
  for (const int line : {0, 1}) {
    const Index lines = array.shape(line), width = array.shape(1 - line);
    const Index stride = lines > 1 && width > 0 ? array.strides(line) : width * item;
    const bool contiguous = width <= 1 || lines == 0 || array.strides(1 - line) == item;
    if (!contiguous || stride < width * item || stride % item != 0) continue;
    const Dense matrix{array.data(), single, lines, width, stride / item};
    return py::cast(MapHandle{dense_map({matrix, line == 1}, keep(array))});
  }
  return py::none();
}

MapHandle borrow_sparse(const py::array& values, const py::array& indices, const py::array& indptr,
                        Index lines, Index width, bool transposed) {
  require(lines >= 0 && width >= 0 && values.ndim() == 1 && (values.flags() & py::array::c_style) &&
              values.size() == indices.size(),
          "the sparse matrix has arrays of different lengths");
  Sparse matrix{values.data(), is_single(values), lines, width, to_indices(indptr), {}};
  if (py::isinstance<py::array_t<std::int32_t, py::array::c_style>>(indices)) {
    const auto* first = static_cast<const std::int32_t*>(indices.data());
    matrix.column = std::vector<std::int32_t>(first, first + indices.size());
  } else {
    matrix.column = to_indices(indices);
  }
  return {sparse_map(std::move(matrix), transposed, keep(values))};
}

template <bool Adjoint>
Array product(const MapHandle& handle, const Array& in, int threads) {
  const LinearMap& map = *handle.map;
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
bool is_finite(const MapHandle& handle, int threads) {
  const LinearMap& map = *handle.map;
  bool finite = true;
  run_check(map, threads, [&] {
    const Scratch x(map.cols()), y(map.rows());
    fill(x, kTinyEntry);
    map.apply(x, y);
    finite = all_finite(y);
  });
  return finite;
}

int find_flaw(const MapHandle& handle, double tolerance, int threads) {
  Flaw flaw = Flaw::none;
  run_check(*handle.map, threads, [&] { flaw = inspect_symmetric(*handle.map, tolerance); });
  return static_cast<int>(flaw);
}

}  // namespace

void bind_maps(py::module_& module) {
  py::class_<MapHandle>(module, "Map")
      .def("apply", product<false>)
      .def("adjoint", product<true>)
      .def("is_finite", is_finite)
      .def("find_flaw", find_flaw);
  module.def("dense_map", borrow_dense);
  module.def("sparse_map", borrow_sparse);
  module.def("python_map", [](Index rows, Index cols, py::object apply, py::object adjoint) {
    return MapHandle{std::make_shared<PythonMap>(rows, cols, std::move(apply), std::move(adjoint))};
  });
  module.def("make_map", [](const std::string& name, const py::args& args) {
    return MapHandle{Maps::make(name, to_arguments(args))};
  });
}

}  // namespace psplit::bindings
