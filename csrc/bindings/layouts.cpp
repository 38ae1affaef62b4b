// Layouts, from pieces or from the user's own blocks.
#include "bindings/common.hpp"
#include "problem/layout.hpp"

namespace psplit::bindings {
namespace {

std::vector<Outline> to_outlines(const py::sequence& pieces) {
  std::vector<Outline> outlines;
  for (const py::handle item : pieces) {
    const auto piece = py::cast<py::tuple>(item);
    const bool is_mapped = !piece[2].is_none();
    const bool is_picking = is_mapped && !piece[2].attr("_picked").is_none();
    outlines.push_back({py::cast<int>(piece[1]), is_mapped,
                        is_picking ? selection_of(to_map(piece[2].attr("_native"))) : nullptr,
                        !piece[4].is_none()});
  }
  return outlines;
}

py::tuple lay_out_pieces(const py::sequence& pieces, Index n, bool fusing, bool by_kind,
                         bool selecting) {
  Arrangement found = lay_out(to_outlines(pieces), n, fusing,
                              selecting ? Apart::mapped
                              : by_kind ? Apart::two_steps
                                        : Apart::none);
  return py::make_tuple(LayoutHandle{std::make_shared<Layout>(std::move(found.layout))},
                        to_list(found.unfused));
}

// The pieces are numbered from `first`. None if they have no joint prox.
py::object joint_prox(const py::sequence& pieces, Index first, Index n) {
  std::vector<Outline> outlines = to_outlines(pieces);
  Indices all(outlines.size());
  std::iota(all.begin(), all.end(), first);
  outlines.insert(outlines.begin(), first, {});
  const Recipe recipe =
      all.size() == 1 ? Recipe{Recipe::Kind::single, all} : fuse(outlines, all, n);
  return terms_of(recipe).size() == all.size() ? py::cast(recipe) : py::none();
}

LayoutHandle to_layout(const py::sequence& blocks) {
  Layout layout;
  for (const py::handle block : blocks) {
    BlockSpec& spec =
        layout.emplace_back(BlockSpec{.prox = py::cast<Recipe>(block.attr("prox")),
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

py::list blocks_of(const LayoutHandle& handle) {
  py::list blocks;
  for (const BlockSpec& block : *handle.layout) {
    blocks.append(py::make_tuple(to_list(terms_of(block.prox)), to_list(block.smooth),
                                 block.carrier >= 0 || block.map));
  }
  return blocks;
}

}  // namespace

void bind_layouts(py::module_& module) {
  py::class_<Recipe>(module, "Recipe").def(py::init());
  py::class_<LayoutHandle>(module, "Layout").def(py::init(&to_layout)).def("blocks", blocks_of);
  module.def("lay_out", lay_out_pieces);
  module.def("joint_prox", joint_prox);
}

}  // namespace psplit::bindings
