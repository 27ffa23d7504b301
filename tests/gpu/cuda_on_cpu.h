// Runs CUDA kernels on the CPU, one block at a time. With REAL_THREADS a block's threads are system threads, which the
// sanitizers understand. Without, they take turns on one thread, which is fast enough for whole reconstructions.
#include <atomic>
#include <barrier>
#include <cmath>
#include <csetjmp>
#include <cstdio>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <thread>
#include <ucontext.h>
#include <utility>
#include <vector>

using std::sqrt;

#define __global__
#define __device__
#define __shared__ static

static void atomicAdd(unsigned long long* total, unsigned long long value) { std::atomic_ref(*total) += value; }

static float sinpif(float x) { return std::sin(M_PI * x); }
static float cospif(float x) { return std::cos(M_PI * x); }

struct Dim { unsigned x, y; };
static thread_local Dim threadIdx, blockIdx;
static Dim blockDim, gridDim;

#ifdef REAL_THREADS
static std::unique_ptr<std::barrier<>> barrier;
static void __syncthreads() { barrier->arrive_and_wait(); }

static void run_block(Dim block, const std::function<void()>& body) {
    barrier = std::make_unique<std::barrier<>>(blockDim.x);
    std::vector<std::jthread> threads;
    for (unsigned k = 0; k < blockDim.x; ++k)
        threads.emplace_back([&, k] { threadIdx = {k, 0}, blockIdx = block; body(); barrier->arrive_and_drop(); });
}
#else
constexpr unsigned MOST_THREADS = 1024, STACK = 1 << 14;
static struct { jmp_buf resume; bool made, finished; } fibres[MOST_THREADS];
static jmp_buf scheduler;
static const std::function<void()>* task;

static void __attribute__((noinline)) __syncthreads() { if (!_setjmp(fibres[threadIdx.x].resume)) _longjmp(scheduler, 1); }
static void fibre() { for (;;) { (*task)(); fibres[threadIdx.x].finished = true; __syncthreads(); } }

static void __attribute__((noinline)) give_turn() {
    if (_setjmp(scheduler)) return;
    if (std::exchange(fibres[threadIdx.x].made, true)) _longjmp(fibres[threadIdx.x].resume, 1);
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {new char[STACK], 0, STACK};
    makecontext(&context, fibre, 0);
    setcontext(&context);
}

static void run_block(Dim block, const std::function<void()>& body) {
    blockIdx = block, task = &body;
    for (unsigned k = 0; k < blockDim.x; ++k) fibres[k].finished = false;
    for (bool waiting = true; std::exchange(waiting, false);)
        for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x)
            if (!fibres[threadIdx.x].finished) give_turn(), waiting |= !fibres[threadIdx.x].finished;
}
#endif

struct Entry { std::function<void(void**)> call; std::vector<size_t> widths; };
static std::map<std::string, Entry> kernels;

template <typename... A>
static bool add_kernel(const char* name, void (*kernel)(A...)) {
    auto call = [kernel](void** values) {
        [&]<size_t... I>(std::index_sequence<I...>) { kernel(*(A*)values[I]...); }(std::index_sequence_for<A...>{});
    };
    kernels[name] = {call, {sizeof(A)...}};
    return true;
}

// Returns 0, or 1 if the arguments' number or widths are not the kernel's.
extern "C" int launch(const char* name, const size_t* sizes, size_t count, void** values, const size_t* widths) {
    const Entry& entry = kernels.at(name);
    if (entry.widths != std::vector<size_t>(widths, widths + count)) return 1;
    gridDim = {(unsigned)sizes[0], (unsigned)sizes[1]}, blockDim = {(unsigned)sizes[2], 1};
    const std::function<void()> body = [&] { entry.call(values); };
    for (unsigned y = 0; y < gridDim.y; ++y)
        for (unsigned x = 0; x < gridDim.x; ++x) run_block({x, y}, body);
    return 0;
}

#ifdef REAL_THREADS
// One launch, read from standard input. Each array gets an allocation of its exact size, and is written back.
int main(int, char** words) {
    auto read = [](void* into, size_t bytes) { if (fread(into, 1, bytes, stdin) != bytes) exit(3); };
    size_t sizes[4];
    read(sizes, sizeof sizes);
    std::vector<std::vector<char>> buffers(sizes[3]);
    std::vector<void*> pointers(sizes[3]), values(sizes[3]);
    std::vector<size_t> widths(sizes[3]);
    for (size_t k = 0; k < sizes[3]; ++k) {
        size_t is_array_and_bytes[2];
        read(is_array_and_bytes, sizeof is_array_and_bytes);
        buffers[k].resize(is_array_and_bytes[1]);
        read(pointers[k] = buffers[k].data(), buffers[k].size());
        values[k] = is_array_and_bytes[0] ? &pointers[k] : pointers[k];
        widths[k] = is_array_and_bytes[0] ? sizeof(void*) : buffers[k].size();
    }
    const int status = launch(words[1], sizes, sizes[3], values.data(), widths.data());
    for (auto& buffer : buffers) fwrite(buffer.data(), 1, buffer.size(), stdout);
    return status;
}
#endif
