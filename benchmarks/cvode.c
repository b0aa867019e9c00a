/* CVODE's BDF on a network of mass action. "network.h" is generated: it has N, ENTRIES, the
   Jacobian's pattern by columns (STARTS, ROWS), `slope` and `jacobian`. */
#include <cvode/cvode.h>
#include <math.h>
#include <nvector/nvector_serial.h>
#include <stdlib.h>
#include <string.h>
#include <sunlinsol/sunlinsol_dense.h>
#include <sunlinsol/sunlinsol_klu.h>
#include <sunlinsol/sunlinsol_spgmr.h>

#include "network.h"

enum { DENSE, KLU, GMRES };
static double entries[ENTRIES], drop;

static int right_side(double t, N_Vector y, N_Vector out, void *k) {
  slope(NV_DATA_S(y), k, NV_DATA_S(out));
  return 0;
}

static int matrix(double t, N_Vector y, N_Vector f, SUNMatrix J, void *k, N_Vector a, N_Vector b,
                  N_Vector c) {
  if (SUNMatGetID(J) == SUNMATRIX_SPARSE) {
    jacobian(NV_DATA_S(y), k, SM_DATA_S(J));
    for (int j = 0; j <= N; j++) SM_INDEXPTRS_S(J)[j] = STARTS[j];
    for (int e = 0; e < ENTRIES; e++) SM_INDEXVALS_S(J)[e] = ROWS[e];
    return 0;
  }
  jacobian(NV_DATA_S(y), k, entries);
  for (int j = 0; j < N; j++)
    for (int e = STARTS[j]; e < STARTS[j + 1]; e++) SM_ELEMENT_D(J, ROWS[e], j) = entries[e];
  return 0;
}

/* An LU of I - gamma J, column by column, that drops what is small. The hubs are numbered last. */
static int first[N + 1], middle[N], places[N * N];
static double values[N * N], pivots[N];

static int factor(double t, N_Vector y, N_Vector f, int reuse, int *is_new, double gamma, void *k) {
  if ((*is_new = !reuse)) jacobian(NV_DATA_S(y), k, entries);
  double x[N];
  for (int j = 0, count = 0; j < N; first[++j] = count) {
    memset(x, 0, sizeof x);
    for (int e = STARTS[j]; e < STARTS[j + 1]; e++) x[ROWS[e]] = -gamma * entries[e];
    x[j] += 1;
    for (int i = 0; i < j; i++) {
      if (fabs(x[i]) <= drop) continue;
      places[count] = i, values[count++] = x[i];
      for (int e = middle[i]; e < first[i + 1]; e++) x[places[e]] -= values[e] * x[i];
    }
    middle[j] = count, pivots[j] = x[j];
    for (int i = j + 1; i < N; i++)
      if (fabs(x[i]) > drop) places[count] = i, values[count++] = x[i] / x[j];
  }
  return 0;
}

static int precondition(double t, N_Vector y, N_Vector f, N_Vector r, N_Vector z, double gamma,
                        double delta, int side, void *k) {
  double *x = memcpy(NV_DATA_S(z), NV_DATA_S(r), N * sizeof(double));
  for (int j = 0; j < N; j++)
    for (int e = middle[j]; e < first[j + 1]; e++) x[places[e]] -= values[e] * x[j];
  for (int j = N - 1; j >= 0; j--) {
    x[j] /= pivots[j];
    for (int e = first[j]; e < middle[j]; e++) x[places[e]] -= values[e] * x[j];
  }
  return 0;
}

/* The solver is made once and started anew for each run, as a careful user would. */
int run(int kind, double rtol, double atol, double threshold, int count, double *ts, double *k,
        double *ys) {
  static SUNContext context;
  static N_Vector y;
  static void *solvers[3];
  if (!context) SUNContext_Create(0, &context), y = N_VNew_Serial(N, context);
  memcpy(NV_DATA_S(y), ys, N * sizeof(double));
  void *cvode = solvers[kind];
  if (!cvode) {
    CVodeInit(cvode = solvers[kind] = CVodeCreate(CV_BDF, context), right_side, ts[0], y);
    CVodeSetMaxNumSteps(cvode, 1000000);
    CVodeSetUserData(cvode, k);
    CVodeSetMaxHnilWarns(cvode, -1);
    if (kind == GMRES) {
      CVodeSetLinearSolver(cvode, SUNLinSol_SPGMR(y, SUN_PREC_LEFT, 0, context), NULL);
      CVodeSetPreconditioner(cvode, factor, precondition);
    } else {
      SUNMatrix J = kind == KLU ? SUNSparseMatrix(N, N, ENTRIES, CSC_MAT, context)
                                : SUNDenseMatrix(N, N, context);
      SUNLinearSolver solver = (kind == KLU ? SUNLinSol_KLU : SUNLinSol_Dense)(y, J, context);
      if (kind == KLU) SUNLinSol_KLUSetOrdering(solver, 0); /* AMD */
      CVodeSetLinearSolver(cvode, solver, J);
      CVodeSetJacFn(cvode, matrix);
    }
  }
  CVodeReInit(cvode, ts[0], y);
  CVodeSStolerances(cvode, rtol, atol);
  drop = threshold;
  for (int i = 1; i < count; i++) {
    double t;
    if (CVode(cvode, ts[i], y, &t, CV_NORMAL) < 0) return 1;
    memcpy(ys + i * N, NV_DATA_S(y), N * sizeof(double));
  }
  return 0;
}
