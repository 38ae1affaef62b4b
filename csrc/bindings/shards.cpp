// What a solve on a cluster needs of the core: the splitting, which runs in the client, and the
// pieces from which a worker models its rows.
#include "bindings/common.hpp"
#include "kernels/vector.hpp"
#include "methods/projective/sharded.hpp"
#include "systems/gram.hpp"

namespace psplit::bindings {
namespace {

In sized(const Array& array, Index size) {
  require(array.size() == size, "a vector has the wrong length");
  return view(array);
}

// Each shard is (is_smooth, share, y, w).
std::unique_ptr<Sharded> make_sharded(const Settings& settings, const Array& seen, const Array& z,
                                      const py::list& listed) {
  std::vector<Shard> shards;
  for (const py::handle item : listed) {
    const auto parts = py::cast<py::tuple>(item);
    const Shard& shard = shards.emplace_back(
        Shard{py::cast<bool>(parts[0]), to_vec(parts[1]), to_vec(parts[2]), to_vec(parts[3])});
    for (const Vec* part : {&shard.share, &shard.y, &shard.w})
      require(length(*part) == z.size(), "a vector has the wrong length");
  }
  return std::make_unique<Sharded>(settings, sized(seen, z.size()), view(z), shards);
}

void check_shard(const Sharded& method, Index i, bool busy) {
  require(0 <= i && i < method.count() && method.is_busy(i) == busy, "it is not this shard's turn");
}

py::object resume(Sharded& method, Index i, const Array& answer) {
  check_shard(method, i, true);
  try {
    const In next = method.resume(i, sized(answer, method.size()));
    return next.empty() ? py::object(py::none()) : to_array(next);
  } catch (const Breakdown& breakdown) {
    py::set_error(PyExc_FloatingPointError, breakdown.reason.c_str());
    throw py::error_already_set();
  }
}

void bind_sharded(py::module_& module) {
  py::class_<Sharded>(module, "Sharded")
      .def(py::init(&make_sharded))
      .def("select", [](Sharded& method) { return to_list(method.select()); })
      .def("begin",
           [](Sharded& method, Index i) {
             check_shard(method, i, false);
             return to_array(method.begin(i));
           })
      .def("resume", resume)
      .def("aim_last", [](Sharded& method) { return to_array(method.aim_last()); })
      .def("project",
           [](Sharded& method, const Array& x) {
             const Progress progress = method.project_with(sized(x, method.size()));
             return py::make_tuple(progress.primal, progress.dual, method.disagreement());
           })
      .def("steps", [](const Sharded& method) {
        Array rho(method.count() + 1);
        method.steps(mutable_view(rho));
        return rho;
      });
}

// A separable operator on `size` rows, each by itself.
struct RowsHandle {
  OperatorPtr op;
  Index size;

  template <class Body>
  Array mapped(const Array& given, const Body& body) const {
    Array result(size);
    run_released(1, [&, in = sized(given, size), out = mutable_view(result)] { body(in, out); });
    return result;
  }
};

RowsHandle make_rows(const OperatorHandle& handle, Index size) {
  const Operator& op = *only(handle);
  require(size > 0 && op.accepts(size) && op.traits().separable && op.traits().diagonal_steps &&
              op.as<Conjugable>(),
          "this is no separable term of that length");
  return {handle.shared, size};
}

Array curvature(const RowsHandle& rows, const Array& v) {
  require(rows.op->traits().has_gradient && is_second_order(*rows.op), "this is not smooth");
  return rows.mapped(v, [&](In in, Out out) {
    Curvature W{Vec(in.size())};
    hessian(*rows.op, in, W), copy(W.diagonal, out);
  });
}

Array greatest_curvature(const RowsHandle& rows) {
  Array result(rows.size);
  if (!curvature_bound(*rows.op, mutable_view(result))) fill(mutable_view(result), 0);
  return result;
}

Array prox_by_rows(const RowsHandle& rows, const Array& t, const Array& steps) {
  const Param metric(Borrowed{sized(steps, rows.size)});
  return rows.mapped(t, [&](In in, Out out) { rows.op->prox(in, {1, metric}, out); });
}

py::dict traits(const RowsHandle& rows) {
  const Traits& own = rows.op->traits();
  using namespace py::literals;
  return py::dict("smooth"_a = own.has_gradient, "quadratic"_a = own.affine,
                  "constraint"_a = own.constraint, "nonnegative"_a = own.nonnegative,
                  "confined"_a = !has_full_domain(*rows.op));
}

void bind_rows(py::module_& module) {
  py::class_<RowsHandle>(module, "Rows")
      .def(py::init(&make_rows))
      .def("traits", traits)
      .def("curvature", curvature)
      .def("greatest_curvature", greatest_curvature)
      .def("prox", prox_by_rows)
      .def("nearest",
           [](const RowsHandle& rows, const Array& v) {
             return rows.mapped(v, [&](In in, Out out) { project_domain(*rows.op, in, out); });
           })
      .def("nearest_dual",
           [](const RowsHandle& rows, const Array& y) {
             return rows.mapped(y, [&](In in, Out out) {
               copy(in, out), rows.op->as<Conjugable>()->to_dual_domain(out);
             });
           })
      .def("typical",
           [](const RowsHandle& rows, const Array& otherwise) {
             const auto* own = rows.op->as<Exponential>();
             return rows.mapped(otherwise, [&](In in, Out out) {
               own ? own->typical_argument(out) : copy(in, out);
             });
           })
      .def("minorant", [](const RowsHandle& rows, const Array& y, const Array& v) {
        return rows.op->as<Conjugable>()->minorant(sized(y, rows.size), sized(v, rows.size));
      });
}

// G' diag(weights) G.
Array gram(const MapHandle& handle, const Array& weights) {
  const MapPtr& G = only(handle);
  require(G->as<Entrywise>(), "the entries of this map are not known");
  Array result({G->cols(), G->cols()});
  run_released(1, [&, w = sized(weights, G->rows()), out = mutable_view(result)] {
    copy(*gram_matrix(G, w), out);
  });
  return result;
}

// The product with the squares of the entries, or with their transpose.
Array squared(const MapHandle& handle, const Array& v, bool adjoint) {
  const MapPtr& G = only(handle);
  Array result(adjoint ? G->cols() : G->rows());
  run_released(1, [&, in = sized(v, adjoint ? G->rows() : G->cols()), out = mutable_view(result)] {
    adjoint ? adjoint_squared(G, in, out) : apply_squared(G, in, out);
  });
  return result;
}

}  // namespace

void bind_shards(py::module_& module) {
  bind_sharded(module);
  bind_rows(module);
  module.def("gram", gram);
  module.def("squared", squared);
}

}  // namespace psplit::bindings
