// Runs independent tasks on threads. The threads end with the call, because a forked process would inherit a
// lasting thread pool in a broken state.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <future>
#include <vector>

#include "macroir/runtime/interrupt.hpp"

namespace macroir {

// Calls task(index, interrupt) for each index below `tasks`. The calling thread only watches `interrupt`.
// If tasks throw, the exception of the lowest index comes out, as it would on one thread.
template <class Task>
void parallel_for(std::int64_t tasks, int threads, Interrupt& interrupt, const Task& task) {
  if (threads <= 1 || tasks <= 1) {
    for (std::int64_t i = 0; i < tasks; ++i) task(i, interrupt);
    return;
  }
  struct Stopped {};
  struct Outcome {
    std::int64_t index;
    std::exception_ptr error;
  };
  std::atomic<std::int64_t> next{0}, end{tasks};
  const auto work = [&]() -> Outcome {
    std::int64_t i = 0;
    Interrupt task_interrupt([&] {
      if (i >= end) throw Stopped{};
    });
    try {
      while ((i = next++) < end) task(i, task_interrupt);
    } catch (const Stopped&) {
    } catch (...) {
      for (std::int64_t seen = end; seen > i && !end.compare_exchange_weak(seen, i);) {
      }
      return {i, std::current_exception()};
    }
    return {tasks, nullptr};
  };

  std::vector<std::future<Outcome>> workers;  // each joins its thread when destroyed
  Outcome first{tasks, nullptr};
  try {
    for (int w = 0; w < std::min<std::int64_t>(threads, tasks); ++w)
      workers.push_back(std::async(std::launch::async, work));
    for (auto& worker : workers) {
      while (worker.wait_for(std::chrono::milliseconds(20)) != std::future_status::ready) interrupt.poll();
      const Outcome outcome = worker.get();
      if (outcome.index < first.index) first = outcome;
    }
  } catch (...) {
    end = 0;
    throw;
  }
  if (first.error) std::rethrow_exception(first.error);
}

}  // namespace macroir
