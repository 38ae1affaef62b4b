#include "driver/work_queue.hpp"

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <thread>

#include "kernels/interrupt.hpp"
#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"

namespace psplit {
namespace {

struct Cancelled {};

class Queue {
 public:
  Queue(Index count, bool open) : count_(count), open_(open) {}

  bool cancelled() const { return cancelled_; }
  void cancel() {
    change([&] { cancelled_ = true; });
  }

  void fill(const Extend& extend) {
    for (; open_ && !cancelled_; poll_interrupt()) {
      const std::optional<Index> count = extend();
      change([&] { count ? void(count_ = *count) : void(open_ = false); });
    }
  }

  void drain(const std::function<void(Index)>& task) {
    std::unique_lock lock(mutex_);
    for (;; ++done_) {
      changed_.wait(lock, [&] { return next_ < count_ || !open_ || cancelled_; });
      if (next_ == count_ || cancelled_) return changed_.notify_all();
      const Index k = next_++;
      lock.unlock();
      task(k);
      lock.lock();
    }
  }

  void wait_until_done() {
    for (;; poll_interrupt()) {
      std::unique_lock lock(mutex_);
      const auto done = [&] { return done_ == count_ || cancelled_; };
      if (changed_.wait_for(lock, std::chrono::milliseconds(kPollMilliseconds), done)) return;
    }
  }

 private:
  void change(const std::function<void()>& body) {
    const std::lock_guard lock(mutex_);
    body();
    changed_.notify_all();
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  Index count_, next_ = 0, done_ = 0;
  bool open_;
  std::atomic<bool> cancelled_ = false;
};

}  // namespace

// Only the calling thread can see an interrupt, so once it runs out of tasks it keeps looking
// until the others have ended.
void share_out(Index count, const std::function<void(Index)>& task, const Extend& extend) {
  if (!extend && Census::runs(count, task)) return;
  Queue queue(count, extend != nullptr);
  const auto caller = std::this_thread::get_id();
  const auto work = [&](Index) {
    const bool calling = std::this_thread::get_id() == caller;
    const InterruptScope scope([&] {
      if (queue.cancelled()) throw Cancelled{};
    });
    try {
      if (calling) queue.fill(extend);
      queue.drain(task);
      if (!calling) trim_scratch();
      if (calling) queue.wait_until_done();
    } catch (const Cancelled&) {
      return;
    } catch (...) {
      queue.cancel();
      throw;
    }
  };
  run_tasks(extend ? Team::size() : std::min<Index>(Team::size(), count), work,
            Schedule::concurrent);
}

}  // namespace psplit
