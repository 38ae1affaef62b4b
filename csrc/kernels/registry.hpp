// Maps and operators register under a name from their own file, so adding one touches no other.
#pragma once

#include <any>
#include <functional>
#include <map>
#include <memory>

#include "kernels/param.hpp"

namespace psplit {

// An argument that differs from one problem of a stack to the next.
using Varying = std::function<std::any(Index problem)>;

// Positional arguments from Python: double, Vec, Borrowed, Indices, a map or an operator.
class Arguments {
 public:
  explicit Arguments(std::vector<std::any> values) : values_(std::move(values)) {}

  // Those of one problem. What does not vary is read from here, and so must outlive them.
  Arguments of(Index problem) const {
    Arguments own(std::vector<std::any>(values_.size()));
    own.shared_ = this;
    for (Index k = 0; k < size(); ++k) {
      if (holds<Varying>(k)) own.values_[k] = get<Varying>(k)(problem);
    }
    return own;
  }

  Index size() const { return length(values_); }

  template <class T>
  const T& get(Index k) const {
    const T* value = k < size() ? std::any_cast<T>(&at(k)) : nullptr;
    require(value, "an argument is missing or of the wrong type");
    return *value;
  }
  double number(Index k) const { return get<double>(k); }
  Index count(Index k) const {
    require(number(k) >= 0 && number(k) < double{kVolumeLimit}, "a size is out of range");
    return static_cast<Index>(number(k));
  }
  Param param(Index k) const {
    return holds<double>(k) ? Param(number(k))
           : holds<Vec>(k)  ? Param(get<Vec>(k))
                            : Param(get<Borrowed>(k));
  }
  Vec vector(Index k) const {
    if (holds<double>(k)) return {number(k)};
    const In values = holds<Vec>(k) ? get<Vec>(k) : get<Borrowed>(k).values;
    return {values.begin(), values.end()};
  }

 private:
  const std::any& at(Index k) const {
    return values_[k].has_value() ? values_[k] : shared_->values_[k];
  }

  template <class T>
  bool holds(Index k) const {
    return k < size() && std::any_cast<T>(&at(k));
  }

  std::vector<std::any> values_;
  const Arguments* shared_ = nullptr;
};

template <class Base>
class Registry {
 public:
  using Factory = std::shared_ptr<const Base> (*)(const Arguments&);

  static bool add(const char* name, Factory factory) {
    return table().emplace(name, factory).second;
  }

  static Factory find(const std::string& name) {
    const auto entry = table().find(name);
    require(entry != table().end(), "nothing is registered under that name");
    return entry->second;
  }

  static std::shared_ptr<const Base> make(const std::string& name, const Arguments& arguments) {
    return find(name)(arguments);
  }

 private:
  static std::map<std::string, Factory>& table() {
    static std::map<std::string, Factory> factories;
    return factories;
  }
};

}  // namespace psplit
