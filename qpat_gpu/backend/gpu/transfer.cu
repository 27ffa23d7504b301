// Transfers between a grid (n0, n1, n2) and the next coarser one (m0, m1, m2). Each axis is either halved or kept.

__device__ inline Index row_start(int n0, int n1, int n2) { return blockIdx.y * ((Index)n0 * n1 * n2); }

template <typename T>
__device__ inline void restrict_nodes(const T* fine, T* coarse, int n0, int n1, int n2, int m0, int m1, int m2) {
    const int f0 = 1 + (m0 < n0), f1 = 1 + (m1 < n1), f2 = 1 + (m2 < n2);
    const Index nodes = (Index)m0 * m1 * m2;
    EACH_NODE(node, nodes) {
        const int rest = (int)node / m2, i = f0 * (rest / m1), j = f1 * (rest % m1), k = f2 * ((int)node % m2);
        T total = 0;
        for (int a = i; a < i + f0 && a < n0; ++a)
            for (int b = j; b < j + f1 && b < n1; ++b)
                for (int c = k; c < k + f2 && c < n2; ++c) total += fine[((Index)a * n1 + b) * n2 + c];
        coarse[node] = total;
    }
}

template <typename T>
__device__ inline void prolong_nodes(const T* coarse, T* fine, int n0, int n1, int n2, int m0, int m1, int m2) {
    const Index nodes = (Index)n0 * n1 * n2;
    EACH_NODE(node, nodes) {
        const int rest = (int)node / n2;
        const int i = (rest / n1) >> (m0 < n0), j = (rest % n1) >> (m1 < n1), k = ((int)node % n2) >> (m2 < n2);
        fine[node] += coarse[((Index)i * m1 + j) * m2 + k];
    }
}

template <typename T>
__global__ void restrict_sum(const T* fine, T* coarse, int n0, int n1, int n2, int m0, int m1, int m2) {
    restrict_nodes(fine + row_start(n0, n1, n2), coarse + row_start(m0, m1, m2), n0, n1, n2, m0, m1, m2);
}

template <typename T>
__global__ void prolong_add(const T* coarse, T* fine, int n0, int n1, int n2, int m0, int m1, int m2) {
    prolong_nodes(coarse + row_start(m0, m1, m2), fine + row_start(n0, n1, n2), n0, n1, n2, m0, m1, m2);
}
