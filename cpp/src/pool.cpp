#include "macroir/runtime/pool.hpp"

#include <algorithm>
#include <cstdint>
#include <new>
#include <utility>
#include <vector>

#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace macroir {

// Places are never freed, so any thread may walk through them all. A dead pool's go to later pools. Whoever
// exchanges a workspace out of its place owns it.
struct WorkspacePool::Place {
  std::atomic<Workspace*> idle{nullptr};
  std::atomic<const void*> owner{nullptr};  // null while no pool has this place
  std::atomic<std::uint64_t> last_use{0};
  std::atomic<std::size_t> bytes{0};
  Place *next_in_pool = nullptr, *next_of_all = nullptr;
};

namespace {

using Place = WorkspacePool::Place;

constexpr std::size_t budget_per_thread = std::size_t(64) << 20;

std::atomic<Place*> all_places{nullptr};
std::atomic<std::size_t> total_bytes{0};           // of all workspaces, idle or lent
std::atomic<std::size_t> loans{0}, most_loans{0};  // at once, which counts the threads
std::atomic<std::uint64_t> growths{0};             // a clock for last_use, which repeated calls only read

void push(std::atomic<Place*>& list, Place* place, Place*& next) {
  next = list;
  while (!list.compare_exchange_weak(next, place)) {
  }
}

Place* claim_place(const void* owner) {
  for (Place* place = all_places; place; place = place->next_of_all) {
    const void* nobody = nullptr;
    if (!place->owner && place->owner.compare_exchange_strong(nobody, owner)) return place;
  }
  auto* const place = new Place;
  place->owner = owner;
  push(all_places, place, place->next_of_all);
  return place;
}

// glibc keeps freed pages that lie between live blocks, and large arrays soon fit in none of those gaps, so
// the process would still grow. Pages that it returns are slow to touch again, so this asks only now and
// then.
void return_to_system([[maybe_unused]] std::size_t freed) {
#ifdef __GLIBC__
  static std::atomic<std::size_t> unreturned{0};
  if ((unreturned += freed) < 4 * budget_per_thread) return;
  unreturned = 0;
  malloc_trim(0);
#endif
}

// Frees a little more than it must, so that many small workspaces do not each cause a search.
void keep_to_budget(const void* spared_owner) {
  const std::size_t budget = budget_per_thread * most_loans;
  if (total_bytes <= budget) return;
  std::vector<std::pair<std::uint64_t, Place*>> by_age;
  for (Place* place = all_places; place; place = place->next_of_all)
    if (place->idle && place->owner != spared_owner) by_age.emplace_back(place->last_use, place);
  std::sort(by_age.begin(), by_age.end(), [](const auto& a, const auto& b) { return a.first < b.first; });
  for (const auto& entry : by_age) {
    if (total_bytes <= budget - budget / 16) break;
    delete entry.second->idle.exchange(nullptr);
  }
}

}  // namespace

Workspace::~Workspace() {
  total_bytes -= counted_;
  return_to_system(counted_);
}

WorkspacePool::~WorkspacePool() {
  for (Place* next = places_; next;) {
    Place* const place = std::exchange(next, next->next_in_pool);
    delete place->idle.exchange(nullptr);
    place->owner = nullptr;
  }
}

Workspace* WorkspacePool::take_idle() {
  for (Place* place = places_; place; place = place->next_in_pool)
    if (place->idle)
      if (Workspace* workspace = place->idle.exchange(nullptr)) return workspace;
  return nullptr;
}

// A workspace that is larger than a thread's budget is freed at once, so that the new one can take its
// memory. Of the others, the oldest is replaced if another of its size would not fit.
std::unique_ptr<Workspace> WorkspacePool::make_room() {
  if (total_bytes <= budget_per_thread / 2) return nullptr;
  Place* oldest = nullptr;
  for (Place* place = all_places; place; place = place->next_of_all) {
    if (!place->idle || place->owner == owner_) continue;
    if (place->bytes > budget_per_thread)
      delete place->idle.exchange(nullptr);
    else if (!oldest || place->last_use < oldest->last_use)
      oldest = place;
  }
  if (!oldest || total_bytes + oldest->bytes <= budget_per_thread * most_loans) return nullptr;
  return std::unique_ptr<Workspace>(oldest->idle.exchange(nullptr));
}

Workspace* WorkspacePool::lend(Workspace* workspace) {
  const std::size_t now = ++loans;
  for (std::size_t most = most_loans; most < now && !most_loans.compare_exchange_weak(most, now);) {
  }
  return workspace;
}

void WorkspacePool::give_back(Workspace* workspace) noexcept {
  --loans;
  const std::size_t bytes = workspace->bytes();
  const std::size_t growth = bytes - std::min(bytes, workspace->counted_);
  if (growth > 0) {
    workspace->counted_ = bytes;
    total_bytes += growth;
    ++growths;
  }
  try {
    keep(std::unique_ptr<Workspace>(workspace));
    if (growth > 0) keep_to_budget(owner_);
  } catch (const std::bad_alloc&) {  // the call has its result, and only a workspace is lost
  }
}

void WorkspacePool::keep(std::unique_ptr<Workspace> workspace) {
  const std::size_t bytes = workspace->counted_;
  for (Place* place = places_;; place = place->next_in_pool) {
    if (!place) {
      place = claim_place(owner_);
      push(places_, place, place->next_in_pool);
    }
    Workspace* empty = nullptr;
    if (place->idle.compare_exchange_strong(empty, workspace.get())) {
      workspace.release();
      place->bytes.store(bytes, std::memory_order_relaxed);
      place->last_use.store(growths, std::memory_order_relaxed);
      return;
    }
  }
}

}  // namespace macroir
