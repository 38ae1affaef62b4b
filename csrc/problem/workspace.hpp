// What a solve leaves for the next one like it, as along a path.
#pragma once

#include <memory>
#include <string_view>
#include <typeindex>
#include <vector>

namespace psplit {

// It holds one object of each type, such as a factored system. Whoever takes one must check that it
// fits. What depends on the data alone, such as a metric or an ordering, is in the batch's Memo.
class Workspace {
 public:
  template <class T>
  void keep(std::shared_ptr<T> object) {
    take<T>();
    if (object) kept_.emplace_back(typeid(T), std::move(object));
  }

  // Null if there is none.
  template <class T>
  std::shared_ptr<T> take() {
    for (auto& [type, object] : kept_) {
      if (type != typeid(T)) continue;
      const auto found = std::const_pointer_cast<void>(std::move(object));
      std::swap(type, kept_.back().first), object.swap(kept_.back().second);
      kept_.pop_back();
      return std::static_pointer_cast<T>(found);
    }
    return nullptr;
  }

  void clear() { kept_.clear(); }

 private:
  std::vector<std::pair<std::type_index, std::shared_ptr<const void>>> kept_;
};

}  // namespace psplit
