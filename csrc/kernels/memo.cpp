#include "kernels/memo.hpp"

namespace psplit {

// Keys are compared, and old entries dropped, outside the lock: dropping one may take the GIL.
std::shared_ptr<Memo::Entry> Memo::entry_for(MemoKey key) {
  std::unique_lock lock(mutex_);
  const auto known = entries_;
  lock.unlock();
  const auto found =
      std::ranges::find_if(known, [&](const auto& entry) { return entry->key == key; });
  const auto entry = found != known.end() ? *found : std::make_shared<Entry>();
  if (found == known.end()) entry->key = std::move(key);
  std::shared_ptr<Entry> dropped;
  lock.lock();
  std::erase(entries_, entry);
  entries_.push_front(entry);
  if (length(entries_) > kEntries) dropped = std::move(entries_.back()), entries_.pop_back();
  lock.unlock();
  return entry;
}

}  // namespace psplit
