// A cylinder and a plane network in Ceres, with analytic derivatives, as a C++ user would write them.
// ceres.py compiles this and calls it. Each function builds its problem, since a user must too.

#include <ceres/ceres.h>

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

namespace {

constexpr int kThreads = 2;
// Points in one residual block. A block for each point would spend its time on bookkeeping.
constexpr int kRun = 1024;

// The distances of a run of points from the cylinder (x, y, a, b, r), whose axis is
// (x, y, 0) + t (a, b, 1) about `centre`.
class Distances : public ceres::CostFunction {
 public:
  Distances(const double* points, int count, const double* centre)
      : points_(points), centre_(centre) {
    set_num_residuals(count);
    mutable_parameter_block_sizes()->push_back(5);
  }

  bool Evaluate(double const* const* blocks, double* residuals, double** jacobians) const override {
    const double* p = blocks[0];
    const double a = p[2], b = p[3], over_length2 = 1 / (1 + a * a + b * b);
    double* J = jacobians ? jacobians[0] : nullptr;
    for (int i = 0, count = num_residuals(); i < count; ++i) {
      const double x = points_[3 * i] - centre_[0] - p[0];
      const double y = points_[3 * i + 1] - centre_[1] - p[1];
      const double z = points_[3 * i + 2] - centre_[2];
      const double t = (a * x + b * y + z) * over_length2;
      const double dx = x - a * t, dy = y - b * t, dz = z - t;
      const double distance = std::sqrt(dx * dx + dy * dy + dz * dz);
      residuals[i] = distance - p[4];
      if (J) {
        const double by_x = -dx / distance, by_y = -dy / distance;
        const double row[5] = {by_x, by_y, by_x * t, by_y * t, -1};
        std::copy(row, row + 5, J + 5 * i);
      }
    }
    return true;
  }

 private:
  const double *points_, *centre_;
};

// The direction and the distance of one sight, by its station, its target and the orientation.
class Sight : public ceres::SizedCostFunction<2, 2, 2, 1> {
 public:
  Sight(const double* value, const double* sigma) : value_(value), sigma_(sigma) {}

  bool Evaluate(double const* const* blocks, double* residuals, double** jacobians) const override {
    const double e = blocks[1][0] - blocks[0][0], n = blocks[1][1] - blocks[0][1];
    const double d = std::sqrt(e * e + n * n), p = 1 / sigma_[0], q = 1 / sigma_[1];
    residuals[0] = p * std::remainder(std::atan2(e, n) - blocks[2][0] - value_[0], 2 * M_PI);
    residuals[1] = q * (d - value_[1]);
    if (!jacobians) return true;
    const double by_target[4] = {p * n / (d * d), -p * e / (d * d), q * e / d, q * n / d};
    for (int k = 0; k < 4; ++k) {
      if (jacobians[0]) jacobians[0][k] = -by_target[k];
      if (jacobians[1]) jacobians[1][k] = by_target[k];
    }
    if (jacobians[2]) {
      jacobians[2][0] = -p;
      jacobians[2][1] = 0;
    }
    return true;
  }

 private:
  const double *value_, *sigma_;
};

// Undamped steps, until the cost falls by less than this share.
bool Solve(ceres::Problem* problem, ceres::LinearSolverType solver, double tolerance) {
  ceres::Solver::Options options;
  options.linear_solver_type = solver;
  options.num_threads = kThreads;
  options.initial_trust_region_radius = 1e16;
  options.function_tolerance = tolerance;
  options.parameter_tolerance = 0;
  options.logging_type = ceres::SILENT;
  ceres::Solver::Summary summary;
  ceres::Solve(options, problem, &summary);
  return summary.termination_type == ceres::CONVERGENCE;
}

}  // namespace

// `cylinder` has the start, and gets the estimate.
extern "C" bool fit_cylinder(int count, const double* points, double* cylinder) {
  double centre[3] = {0, 0, 0};
  for (int i = 0; i < count; ++i) {
    for (int k = 0; k < 3; ++k) centre[k] += points[3 * i + k];
  }
  for (double& sum : centre) sum /= count;
  ceres::Problem problem;
  for (int first = 0; first < count; first += kRun) {
    auto* run = new Distances(points + 3 * first, std::min(kRun, count - first), centre);
    problem.AddResidualBlock(run, nullptr, cylinder);
  }
  // The cost is about count σ², so this stops at a step of 0.001 σ.
  return Solve(&problem, ceres::DENSE_NORMAL_CHOLESKY, 1e-6 / count);
}

// `x` has the east, the north and the orientation of each point. `covariances` gets the 2 × 2 block
// of each free point, unless it is null.
extern "C" bool adjust_network(int points, const bool* fixed, double* x, int sights,
                               const long* station, const long* target, const double* value,
                               const double* sigma, double* covariances) {
  ceres::Problem problem;
  for (int k = 0; k < sights; ++k) {
    double *from = x + 3 * station[k], *to = x + 3 * target[k];
    problem.AddResidualBlock(new Sight(value + 2 * k, sigma + 2 * k), nullptr, from, to, from + 2);
  }
  std::vector<std::pair<const double*, const double*>> wanted;
  for (int k = 0; k < points; ++k) {
    if (fixed[k]) {
      problem.SetParameterBlockConstant(x + 3 * k);
    } else {
      wanted.emplace_back(x + 3 * k, x + 3 * k);
    }
  }
  if (!Solve(&problem, ceres::SPARSE_NORMAL_CHOLESKY, 1e-6 / (2 * sights))) return false;
  if (!covariances) return true;

  ceres::Covariance::Options options;
  options.num_threads = kThreads;
  ceres::Covariance covariance(options);
  if (!covariance.Compute(wanted, &problem)) return false;
  for (size_t k = 0; k < wanted.size(); ++k) {
    covariance.GetCovarianceBlock(wanted[k].first, wanted[k].first, covariances + 4 * k);
  }
  return true;
}
