// The Hamiltonian's minimum at each node; see tissue/sqh/hamiltonian.py. For a fixed absorption it is a parabola in D.

template <typename T>
__global__ void search(const T* candidates, int count, const T* terms, T* out, Index nodes, T background, T xi1,
                       T gamma, T xi2, T prior_product, T epsilon, T d_low, T d_high) {
    const T inverse_curvature = 1 / (xi2 + 2 * epsilon);
    EACH_NODE(i, nodes) {
        const T quadratic = terms[i], linear = terms[nodes + i], slope = terms[2 * nodes + i];
        const T mu_now = terms[3 * nodes + i], d_now = terms[4 * nodes + i];
        T best = 0, best_mu = 0, best_d = 0;
        // The current point goes first, and wins a tie.
        for (int k = -1; k < count; ++k) {
            const T mu = k < 0 ? mu_now : candidates[k], sigma = mu - background, prior = prior_product / mu;
            T d = (xi2 * prior - slope + 2 * epsilon * d_now) * inverse_curvature;
            d = d < d_low ? d_low : d > d_high ? d_high : d;
            const T cost = (quadratic * mu + linear) * mu + xi1 / 2 * sigma * sigma + gamma * (sigma < 0 ? -sigma : sigma)
                         + slope * d + xi2 / 2 * (d - prior) * (d - prior)
                         + epsilon * ((d - d_now) * (d - d_now) + (mu - mu_now) * (mu - mu_now));
            if (k < 0 || cost < best) best = cost, best_mu = mu, best_d = d;
        }
        out[i] = best_mu;
        out[nodes + i] = best_d;
    }
}
