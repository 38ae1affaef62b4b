// Optional interfaces. An object lists those that it offers as its bases, and a caller asks for one
// with as<Interface>(), which costs one load where dynamic_cast would search.
#pragma once

#include <tuple>
#include <utility>

namespace psplit {

template <class... All>
class Offering {
 public:
  Offering() = default;
  Offering(const Offering&) = delete;
  Offering& operator=(const Offering&) = delete;

  // Null unless the interface is offered.
  template <class Interface>
  const Interface* as() const {
    return std::get<const Interface*>(offered_);
  }

 protected:
  template <class Interface>
  void offer(const Interface* self) {
    std::get<const Interface*>(offered_) = self;
  }

  // For an object that can serve an interface only for some arguments.
  template <class Interface>
  void offer_only_if(bool able) {
    if (!able) offer<Interface>(nullptr);
  }

  // For a wrapper, which can serve these only if what it wraps does.
  template <class... Interfaces>
  void offer_as_does(const Offering& inner) {
    (offer_only_if<Interfaces>(inner.as<Interfaces>()), ...);
  }

 private:
  std::tuple<const All*...> offered_{};
};

// The base of an object with this core and these interfaces.
template <class Core, class... Interfaces>
class Implements : public Core, public Interfaces... {
 protected:
  template <class... Args>
  explicit Implements(Args&&... args) : Core(std::forward<Args>(args)...) {
    (this->template offer<Interfaces>(this), ...);
  }
};

}  // namespace psplit
