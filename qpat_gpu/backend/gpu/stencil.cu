// (A x)[i] = shunt[i] x[i] + sum over neighbours j of w[i, j] (x[i] - x[j]), and its red-black smoother.
//
// weights[axis, i] links node i to the next one along the axis, and is zero on the last layer. `plane` and `line` are
// the strides of the first and the middle axis; a 2D grid has line = 0.

template <typename T, typename Visit>
__device__ inline void each_link(const T* weights, Index i, Index nodes, Index plane, Index line, Visit visit) {
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
        const Index stride = axis == 0 ? plane : axis == 1 ? line : 1;
        if (stride == 0) continue;
        if (i >= stride) visit(weights[i - stride], i - stride);
        if (i + stride < nodes) visit(weights[i], i + stride);
        weights += nodes;
    }
}

template <typename T, typename X>
__device__ inline T outflow(const T* weights, const T* shunt, const X* x, Index i, Index nodes, Index plane, Index line) {
    const T centre = x[i];
    T total = shunt[i] * centre;
    each_link(weights, i, nodes, plane, line, [&](T weight, Index j) { total += weight * (centre - (T)x[j]); });
    return total;
}

template <typename T, typename X>
__global__ void apply(const T* weights, const T* shunt, const X* x, T* out, double* sums, Index nodes, Index plane,
                      Index line) {
    const Index row = blockIdx.y * nodes;
    double energy = 0;
    EACH_NODE(i, nodes) {
        const T value = outflow(weights, shunt, x + row, i, nodes, plane, line);
        out[row + i] = value;
        energy += (double)value * x[row + i];
    }
    store_block_sum(energy, sums);
}

template <typename T>
__global__ void residual(const T* weights, const T* shunt, const T* b, const T* x, T* out, Index nodes, Index plane,
                         Index line) {
    const Index row = blockIdx.y * nodes;
    EACH_NODE(i, nodes) out[row + i] = b[row + i] - outflow(weights, shunt, x + row, i, nodes, plane, line);
}

// Updates one colour in place. `inverse` is 1 / diagonal, signed by the node's colour.
template <typename T>
__device__ inline void relax_node(const T* weights, const T* inverse, T colour, const T* b, T* x, Index i, Index nodes,
                                  Index plane, Index line) {
    const T own = colour * inverse[i];
    if (own < 0) return;
    T total = b[i];
    // A link that wraps round the grid has no weight, and may end on a node that another thread is writing.
    each_link(weights, i, nodes, plane, line, [&](T weight, Index j) { if (weight != 0) total += weight * x[j]; });
    x[i] = own * total;
}

template <typename T>
__global__ void relax(const T* weights, const T* inverse, T colour, const T* b, T* x, Index nodes, Index plane,
                      Index line) {
    const Index row = blockIdx.y * nodes;
    EACH_NODE(i, nodes) relax_node(weights, inverse, colour, b + row, x + row, i, nodes, plane, line);
}

// A red and then a black relaxation from x = 0.
template <typename T>
__global__ void relax_from_zero(const T* weights, const T* inverse, const T* b, T* out, Index nodes, Index plane,
                                Index line) {
    const Index row = blockIdx.y * nodes;
    EACH_NODE(i, nodes) {
        const T own = inverse[i];
        T total = b[row + i];
        if (own < 0) {
            each_link(weights, i, nodes, plane, line, [&](T weight, Index j) { total += weight * inverse[j] * b[row + j]; });
        }
        out[row + i] = (own < 0 ? -own : own) * total;
    }
}
