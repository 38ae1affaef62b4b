// One pass of one rule over the model, and the way back from it.
#pragma once

#include <ranges>

#include "presolve/model.hpp"

namespace psplit::presolving {

class Rule {
 public:
  virtual ~Rule() = default;

  // Returns how many rows or columns it has dealt with.
  virtual Index apply(Model& model) = 0;

  // These are called once every later pass has been undone.
  virtual void restore_point(const Model&, Out /*x*/) const {}
  virtual void restore_duals(const Model& model, ModelDuals& duals) const = 0;

  // For a start. Most rules leave the columns that remain with the values that they had.
  virtual void reduce_point(Out /*x*/) const {}
};

using RulePtr = std::unique_ptr<Rule>;

RulePtr make_short_rows();
RulePtr make_idle_rows();
RulePtr make_fixed_columns();
RulePtr make_slacks();
RulePtr make_epigraphs();
RulePtr make_budgets();
RulePtr make_norms();
RulePtr make_definitions();
RulePtr make_parallel_rows();
RulePtr make_parallel_columns();

}  // namespace psplit::presolving
