// A whole solve in one launch: conjugate gradients under a multigrid cycle, by one block for each right-hand side.
// solvers/multigrid.py and solvers/conjugate_gradients.py give the method. Here the levels go on down to one node.
//
// Each block builds its own levels, which costs less than one iteration, and so no block waits for another.

#define LEVEL_FIELDS 9
#define SMALL_SWEEPS 2

// One level's grid, and its fields in the block's own memory. A row of `levels` is n0, n1, n2 and the nodes before it.
struct Tier {
    int n0, n1, n2;
    Index nodes, plane, line;
    float* weights;

    __device__ Tier(const int* levels, int depth, int axes, float* memory) {
        const int* own = levels + 4 * depth;
        n0 = own[0], n1 = own[1], n2 = own[2];
        nodes = n0 * n1 * n2, plane = n1 * n2, line = axes == 3 ? n2 : 0;
        weights = memory + LEVEL_FIELDS * own[3];
    }

    __device__ float* shunt() const { return weights + 3 * nodes; }
    __device__ float* leak() const { return weights + 4 * nodes; }
    __device__ float* inverse() const { return weights + 5 * nodes; }
    __device__ float* b() const { return weights + 6 * nodes; }
    __device__ float* x() const { return weights + 7 * nodes; }
    __device__ float* spare() const { return weights + 8 * nodes; }

    __device__ float sum_of_links(Index i) const {
        float total = 0;
        each_link(weights, i, nodes, plane, line, [&](float weight, Index) { total += weight; });
        return total;
    }

    __device__ void sweep(float colour) const {
        sweep_block(weights, inverse(), colour, SMALL_SWEEPS, b(), x(), nodes, plane, line);
        __syncthreads();
    }
};

// Of a link along an axis: only every second one leaves a halved block, and it then spans twice the distance.
__device__ inline float crossing(int layer, bool is_halved) { return is_halved ? 0.5f * (layer & 1) : 1; }

__device__ inline void coarsen(const Tier& fine, const Tier& coarse, int axes) {
    const int f0 = 1 + (coarse.n0 < fine.n0), f1 = 1 + (coarse.n1 < fine.n1), f2 = 1 + (coarse.n2 < fine.n2);
    EACH_NODE(node, coarse.nodes) {
        const int rest = (int)node / coarse.n2;
        const int i = f0 * (rest / coarse.n1), j = f1 * (rest % coarse.n1), k = f2 * ((int)node % coarse.n2);
        float first = 0, middle = 0, last = 0, shunt = 0, leak = 0;
        for (int a = i; a < i + f0 && a < fine.n0; ++a)
            for (int b = j; b < j + f1 && b < fine.n1; ++b)
                for (int c = k; c < k + f2 && c < fine.n2; ++c) {
                    const Index at = (a * fine.n1 + b) * fine.n2 + c;
                    first += crossing(a, f0 == 2) * fine.weights[at];
                    if (axes == 3) middle += crossing(b, f1 == 2) * fine.weights[fine.nodes + at];
                    last += crossing(c, f2 == 2) * fine.weights[(axes - 1) * fine.nodes + at];
                    const float own_leak = fine.leak()[at], absorbing = fine.shunt()[at] - own_leak;
                    const float link = fine.sum_of_links(at) * 2 / (2 * axes - 1) + own_leak / 4 + 1e-30f;
                    leak += own_leak * (link / (link + own_leak));
                    shunt += absorbing > 0 ? absorbing : 0;
                }
        coarse.weights[node] = first, coarse.weights[coarse.nodes + node] = middle;
        coarse.weights[(axes - 1) * coarse.nodes + node] = last;
        coarse.shunt()[node] = shunt + leak, coarse.leak()[node] = leak;
    }
}

__device__ inline void build_levels(const int* levels, int depths, int axes, float* memory) {
    for (int depth = 0; depth < depths; ++depth) {
        const Tier tier(levels, depth, axes, memory);
        __syncthreads();
        EACH_NODE(i, tier.nodes) {
            const int rest = (int)i / tier.n2, is_black = (rest / tier.n1 + rest % tier.n1 + (int)i % tier.n2) & 1;
            const float diagonal = tier.shunt()[i] + tier.sum_of_links(i);
            tier.inverse()[i] = diagonal > 1e-30f ? (1 - 2 * is_black) / diagonal : 0;
        }
        if (depth + 1 < depths) coarsen(tier, Tier(levels, depth + 1, axes, memory), axes);
    }
}

// From the finest level's b to its x.
__device__ inline void v_cycle(const int* levels, int depths, int axes, float* memory) {
    for (int depth = 0; depth < depths; ++depth) {
        const Tier tier(levels, depth, axes, memory);
        EACH_NODE(i, tier.nodes) tier.x()[i] = 0;
        tier.sweep(1);
        if (depth + 1 == depths) break;
        EACH_NODE(i, tier.nodes) {
            const float flow = outflow(tier.weights, tier.shunt(), tier.x(), i, tier.nodes, tier.plane, tier.line);
            tier.spare()[i] = tier.b()[i] - flow;
        }
        __syncthreads();
        const Tier next(levels, depth + 1, axes, memory);
        restrict_nodes(tier.spare(), next.b(), tier.n0, tier.n1, tier.n2, next.n0, next.n1, next.n2);
    }
    for (int depth = depths - 2; depth >= 0; --depth) {
        const Tier tier(levels, depth, axes, memory), next(levels, depth + 1, axes, memory);
        prolong_nodes(next.x(), tier.x(), tier.n0, tier.n1, tier.n2, next.n0, next.n1, next.n2);
        tier.sweep(-1);
    }
}

// Row number `blockIdx.y` of b belongs to stencil number `blockIdx.y % stencils`, and becomes its residual r.
// `singles` and `doubles` are each row's memory. `reached` gets each row's |r| / |b|.
__global__ void solve_small(const int* levels, int depths, int axes, const double* weights, const double* shunt,
                            const double* leak, int stencils, double* r, double* x, float* singles, double* doubles,
                            double* reached, double rtol, int most_iterations) {
    const Index nodes = levels[0] * levels[1] * levels[2], own = blockIdx.y % stencils * nodes;
    singles += (Index)blockIdx.y * LEVEL_FIELDS * (levels[4 * depths - 1] + 1);
    weights += axes * own, shunt += own, leak += own, r += blockIdx.y * nodes, x += blockIdx.y * nodes;
    double *p = doubles + 2 * blockIdx.y * nodes, *q = p + nodes;
    const Tier finest(levels, 0, axes, singles);

    double sum = 0;
    EACH_NODE(i, axes * nodes) finest.weights[i] = (float)weights[i];
    EACH_NODE(i, nodes) {
        finest.shunt()[i] = (float)shunt[i], finest.leak()[i] = (float)leak[i];
        x[i] = p[i] = 0;
        sum += r[i] * r[i];
    }
    build_levels(levels, depths, axes, singles);
    const double size_of_b = sqrt(block_sum(sum));

    double size = size_of_b, rz = 1;
    for (int iteration = 0; iteration < most_iterations && size > rtol * size_of_b; ++iteration) {
        // The cycle gets r / |r|, which single precision can hold whatever the units.
        EACH_NODE(i, nodes) finest.b()[i] = (float)(r[i] / size);
        v_cycle(levels, depths, axes, singles);
        sum = 0;
        EACH_NODE(i, nodes) sum += r[i] * finest.x()[i];
        const double previous = rz;
        rz = size * block_sum(sum);
        EACH_NODE(i, nodes) p[i] = size * finest.x()[i] + (iteration ? rz / previous * p[i] : 0);
        __syncthreads();

        sum = 0;
        EACH_NODE(i, nodes) {
            q[i] = outflow(weights, shunt, p, i, nodes, finest.plane, finest.line);
            sum += p[i] * q[i];
        }
        const double step = rz / block_sum(sum);
        sum = 0;
        EACH_NODE(i, nodes) {
            x[i] += step * p[i], r[i] -= step * q[i];
            sum += r[i] * r[i];
        }
        size = sqrt(block_sum(sum));
    }
    if (threadIdx.x == 0) reached[blockIdx.y] = size / (size_of_b + 1e-300);
}
