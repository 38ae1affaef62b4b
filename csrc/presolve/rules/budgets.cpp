// A limit on a sum of columns that each stand for an absolute value is an L1 ball. Such a column is
// above both s and -s, or it is one of two positive parts whose difference is s.
#include "presolve/rule.hpp"

namespace psplit::presolving {
namespace {

class Budgets final : public Rule {
 public:
  Index apply(Model& model) override {
    std::vector<char> wanted;
    for (const Column& column : model.columns) {
      wanted.push_back(column.is_movable() && (column.count == 2 || column.count == 3) &&
                       model.functions.is_flat(column.f));
    }
    const auto is_wanted = [&](Entry entry) { return wanted[entry.column]; };
    for (Index i = 0, count = length(model.rows); i < count; ++i) {
      const Line line = model.rows[i].line;
      if (line.size() < kFewestParts || side_of(model, i) == 0 ||
          !std::ranges::all_of(model.entries(line), is_wanted))
        continue;
      if (lists_.rows() == 0) lists_ = model.by_columns(wanted), claims_.assign(count, {-1, -1});
      take_apart(model, i);
    }
    lists_ = {}, claims_ = {};
    return length(sizes_);
  }

  void restore_point(const Model& model, Out x) const override {
    for (const Size& size : std::views::reverse(sizes_)) {
      const double s = model.at(size.line, x)[0];
      for (const int k : {0, 1}) {
        const double amount = size.is_split() ? greater(k ? -s : s, 0) : size.least + std::abs(s);
        x[size.parts[k].column] = amount / size.parts[k].use;
      }
    }
  }

  // The price of the limit is the largest dual of the ball.
  void restore_duals(const Model& model, ModelDuals& duals) const override {
    for (const Step& step : std::views::reverse(steps_)) {
      const auto sizes = std::span(sizes_).subspan(step.first, step.count);
      double price = 0;
      for (const Size& size : sizes) price = greater(price, std::abs(duals.rows[size.held]));
      duals.rows[step.row] = price * step.factor;
      for (const Size& size : sizes) {
        const double y = duals.rows[size.held] + (size.priced < 0 ? 0 : duals.rows[size.priced]);
        for (const int k : {0, 1}) {
          const Part& part = size.parts[k];
          const double cost = model.columns[part.column].cost / part.use;
          const double own = k ? -y : y;
          if (size.is_split()) duals.columns[part.column] = (own - price - cost) * part.use;
          duals.rows[part.row] = (size.is_split() ? own : (price + cost + own) / 2) * part.rate;
        }
      }
    }
  }

 private:
  static constexpr Index kFewestParts = 4;  // Fewer are as quick when they are left as rows.

  // A unit of the column takes `use` of the limit. That is at least `rate` times the rest of the
  // row, plus `level`.
  struct Part {
    Index column, row;
    double use, rate, level;
  };
  // The first part is above s, and the second above -s.
  struct Size {
    std::array<Part, 2> parts;
    double least = 0;
    Line line{};
    Index held = -1, priced = -1;  // the rows of s in the ball, and with its cost

    bool is_split() const { return parts[0].column != parts[1].column; }
  };
  struct Step {
    Index row;
    double factor;  // by which it was scaled
    Index first, count;
  };

  static Interval limits_of(const Model& model, Index i) {
    const Row& row = model.rows[i];
    if (!row.is_open() || !model.functions.is_flat(row.f)) return {};
    Interval limits = model.functions.extent(row.f, kPoints);
    limits += {-row.line.offset, -row.line.offset};
    return limits;
  }

  // 1 for an upper limit alone, -1 for a lower one, and otherwise 0.
  static int side_of(const Model& model, Index i) {
    const Interval limits = limits_of(model, i);
    return std::isfinite(limits.high) - std::isfinite(limits.low);
  }

  static bool are_opposite(double a, double b) {
    return std::abs(a + b) <= kRounding * std::abs(a);
  }

  // Whether the rows of column j make it a part of a size.
  bool read_parts(const Model& model, Index budget, Index j, double use) {
    const Column& column = model.columns[j];
    const Interval uses = column.domain.times(use);
    if (uses.high < kInf || column.cost / use < 0) return false;
    for (Index p = lists_.start[j]; p < lists_.start[j + 1]; ++p) {
      const Index i = lists_.column[p];
      if (i == budget) continue;
      const double rate = -use / lists_.value[p];
      const Interval limits = limits_of(model, i).times(rate);
      const Part part{j, i, use, rate, -limits.high};
      const bool is_claimed = claims_[i].first == budget;
      if (column.count == 2 ? !limits.is_point() || uses.low != 0
                            : is_claimed || limits.low > -kInf || limits.high == kInf)
        return false;
      if (!is_claimed &&
          (column.count == 2 || sizes_.empty() || sizes_.back().parts[0].column != j)) {
        claims_[i] = {budget, length(sizes_)}, sizes_.push_back({{part, part}});
        continue;
      }
      Size& size = is_claimed ? sizes_[claims_[i].second] : sizes_.back();
      const Part first = size.parts[0];
      if (size.is_split() || first.row != size.parts[1].row) return false;
      const double m =
          is_claimed ? 1 : model.proportion(model.rows[first.row].line, model.rows[i].line, j);
      size.parts[1] = part, size.least = is_claimed ? 0 : (first.level + part.level) / 2;
      claims_[i] = {budget, claims_[first.row].second};
      if (!are_opposite(first.rate, rate * m) || uses.low > size.least) return false;
    }
    return true;
  }

  void take_apart(Model& model, Index i) {
    const Index first = length(sizes_);
    const Line line = model.rows[i].line;
    // The first column keeps its units, so that the ball is often on x itself.
    const double factor = side_of(model, i) / std::abs(model.store[line.begin].value);
    const bool are_parts = std::ranges::all_of(model.entries(line), [&](Entry entry) {
      return read_parts(model, i, entry.column, factor * entry.value);
    });
    const auto sizes = std::span(sizes_).subspan(first);
    double radius = limits_of(model, i).times(factor).high;
    for (const Size& size : sizes) radius -= size.least;
    const auto is_whole = [](const Size& size) {
      return size.is_split() || size.parts[0].row != size.parts[1].row;
    };
    if (!are_parts || !std::ranges::all_of(sizes, is_whole) || !(radius > 0 && radius < kInf))
      return sizes_.resize(first);
    drop(model, i);
    Indices rows;
    for (Size& size : sizes) replace(model, size), rows.push_back(size.held);
    model.holders.push_back({Operators::make("l1_ball", Arguments({radius})), Role::kSet, rows});
    steps_.push_back({i, factor, first, length(sizes)});
  }

  static void drop(Model& model, Index i) {
    const Function f = model.rows[i].f;
    model.constant += model.functions.value(f, model.functions.extent(f, kPoints).nearest(0));
    model.remove_row(i);
  }

  static void replace(Model& model, Size& size) {
    // The ball is to be on x, and not on -x, whichever way the rows were written.
    for (const auto [j, a] : model.entries(model.rows[size.parts[0].row].line)) {
      if (j == size.parts[0].column || j == size.parts[1].column) continue;
      if (size.parts[0].rate * a < 0) std::swap(size.parts[0], size.parts[1]);
      break;
    }
    std::array<double, 2> costs{};
    for (const int k : {0, 1}) {
      const Part& part = size.parts[k];
      Column& column = model.columns[part.column];
      costs[k] = column.cost / part.use;
      if (model.rows[part.row].is_open()) drop(model, part.row);
      if (!std::exchange(column.is_gone, true))
        model.constant += model.functions.value(column.f, column.domain.nearest(0));
    }
    model.constant += costs[0] * size.least;
    model.purge(size.parts[0].row);
    const Line rest = model.rows[size.parts[0].row].line;
    const double offset = size.parts[0].level - size.least, rate = size.parts[0].rate;
    const auto add_row = [&](Function f, Row::State state) {
      const Index begin = length(model.store);
      for (Index p = rest.begin; p < rest.end; ++p)
        model.store.push_back({model.store[p].column, rate * model.store[p].value});
      model.add_row(begin, offset, f, state);
      return length(model.rows) - 1;
    };
    size.held = add_row({}, Row::State::held), size.line = model.rows[size.held].line;
    if (costs[0] + costs[1] > 0)
      size.priced = add_row(model.functions.kink(0, -costs[1], costs[0]), Row::State::open);
  }

  std::vector<Step> steps_;
  std::vector<Size> sizes_;
  SparseRows lists_;
  std::vector<std::pair<Index, Index>> claims_;  // of each row: the limit and the size that use it
};

}  // namespace

RulePtr make_budgets() { return std::make_unique<Budgets>(); }

}  // namespace psplit::presolving
