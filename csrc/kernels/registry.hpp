// Maps and operators register under a name from their own file, so adding one touches no other.
#pragma once

#include <any>
#include <map>
#include <memory>

#include "kernels/param.hpp"

namespace psplit {

inline constexpr Index kVolumeLimit = 1LL << 53;  // below this, a double counts exactly

// Positional arguments from Python: double, Vec, Borrowed, Indices, a map or an operator.
class Arguments {
 public:
  explicit Arguments(std::vector<std::any> values) : values_(std::move(values)) {}

  Index size() const { return length(values_); }

  template <class T>
  const T& get(Index k) const {
    const T* value = k < size() ? std::any_cast<T>(&values_[k]) : nullptr;
    require(value, "an argument is missing or of the wrong type");
    return *value;
  }
  double number(Index k) const { return get<double>(k); }
  Index count(Index k) const {
    require(number(k) >= 0 && number(k) < 0x1p53, "a size is out of range");
    return static_cast<Index>(number(k));
  }
  Param param(Index k) const {
    return holds<double>(k) ? Param(number(k))
           : holds<Vec>(k)  ? Param(get<Vec>(k))
                            : Param(get<Borrowed>(k));
  }
  Vec vector(Index k) const {
    const In values = holds<Vec>(k) ? get<Vec>(k) : get<Borrowed>(k).values;
    return {values.begin(), values.end()};
  }

 private:
  template <class T>
  bool holds(Index k) const {
    return k < size() && values_[k].type() == typeid(T);
  }

  std::vector<std::any> values_;
};

template <class Base>
class Registry {
 public:
  using Factory = std::shared_ptr<const Base> (*)(const Arguments&);

  static bool add(const char* name, Factory factory) {
    return table().emplace(name, factory).second;
  }

  static std::shared_ptr<const Base> make(const std::string& name, const Arguments& arguments) {
    const auto entry = table().find(name);
    require(entry != table().end(), "nothing is registered under that name");
    return entry->second(arguments);
  }

 private:
  static std::map<std::string, Factory>& table() {
    static std::map<std::string, Factory> factories;
    return factories;
  }
};

// The number of elements of an array of this shape.
inline Index volume(const Indices& shape) {
  Index product = 1;
  for (const Index extent : shape) {
    require(
        extent >= 0 && !__builtin_mul_overflow(product, extent, &product) && product < kVolumeLimit,
        "a shape is out of range");
  }
  return product;
}

}  // namespace psplit
