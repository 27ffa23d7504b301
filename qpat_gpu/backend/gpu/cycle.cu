// Each half of a multigrid level's visit as one launch of one block per row, for grids on which launches would cost
// more than the work. backend/cycle.py says what they compute.

template <typename T>
__device__ inline void sweep_block(const T* weights, const T* inverse, T colour, int count, const T* b, T* x,
                                   Index nodes, Index plane, Index line) {
    for (int half = 0; half < 2 * count; ++half, colour = -colour) {
        __syncthreads();
        EACH_NODE(i, nodes) relax_node(weights, inverse, colour, b, x, i, nodes, plane, line);
    }
}

template <typename T>
__global__ void descend(const T* weights, const T* shunt, const T* inverse, int count, int from_zero, const T* b, T* x,
                        T* spare, T* coarse, Index nodes, Index plane, Index line, int n0, int n1, int n2, int m0,
                        int m1, int m2) {
    const Index row = blockIdx.y * nodes;
    if (from_zero) EACH_NODE(i, nodes) x[row + i] = 0;
    sweep_block(weights, inverse, (T)1, count, b + row, x + row, nodes, plane, line);
    __syncthreads();
    EACH_NODE(i, nodes) spare[row + i] = b[row + i] - outflow(weights, shunt, x + row, i, nodes, plane, line);
    __syncthreads();
    restrict_nodes(spare + row, coarse + row_start(m0, m1, m2), n0, n1, n2, m0, m1, m2);
}

template <typename T>
__global__ void ascend(const T* weights, const T* inverse, int count, const T* coarse, const T* b, T* x, Index nodes,
                       Index plane, Index line, int n0, int n1, int n2, int m0, int m1, int m2) {
    const Index row = blockIdx.y * nodes;
    prolong_nodes(coarse + row_start(m0, m1, m2), x + row, n0, n1, n2, m0, m1, m2);
    sweep_block(weights, inverse, (T)-1, count, b + row, x + row, nodes, plane, line);
}
