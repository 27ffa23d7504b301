// Shared by all kernels. NVRTC has no headers, so these files are joined into one module and include nothing.
//
// Fields are (rows, nodes). blockIdx.y is the row, and neighbouring threads take neighbouring nodes, so that every
// access is coalesced. Offsets have 64 bits; a node's coordinates need only 32.

#define THREADS 256
#define GROUP 16

typedef long long Index;

#define EACH_NODE(i, nodes) \
    for (Index i = (Index)blockIdx.x * blockDim.x + threadIdx.x; i < (nodes); i += (Index)gridDim.x * blockDim.x)

// Gives every thread the block's total. The order of the additions is fixed, so runs repeat exactly.
__device__ inline double block_sum(double value) {
    __shared__ double values[THREADS];
    __shared__ double groups[GROUP];
    values[threadIdx.x] = value;
    __syncthreads();
    if (threadIdx.x < GROUP) {
        double total = 0;
        for (int k = threadIdx.x; k < THREADS; k += GROUP) total += values[k];
        groups[threadIdx.x] = total;
    }
    __syncthreads();
    double total = 0;
    for (int k = 0; k < GROUP; ++k) total += groups[k];
    return total;
}

// Stores it in sums[row, block].
__device__ inline void store_block_sum(double value, double* sums) {
    const double total = block_sum(value);
    if (threadIdx.x == 0) sums[(Index)blockIdx.y * gridDim.x + blockIdx.x] = total;
}
