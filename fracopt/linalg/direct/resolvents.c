/* Solves for blocks of loads, and selected inversion, with the factors of factors.c. */
#include <stdint.h>

typedef double Lanes __attribute__((vector_size(32), aligned(8)));

#define BLOCK 4

/* Mark the ancestors of the marked columns too. A solve for their rows needs no others. */
void mark_ancestors(long n, const int32_t *parents, uint8_t *marked)
{
    for (long j = 0; j < n; j++)
        if (marked[j] && parents[j] >= 0)
            marked[parents[j]] = 1;
}

/* Solve for a block of loads, in the given columns alone, which ascend and hold their ancestors.
 * The solutions are left in `x`, and their weighted sums are added to `total`. */
void solve_block(long count, const int64_t *columns, const int64_t *starts, const int32_t *rows,
                 const Lanes *values, const Lanes *inverse_pivots, const Lanes *weights,
                 const double (*loads)[BLOCK], Lanes (*x)[BLOCK], double (*total)[BLOCK])
{
    for (long c = 0; c < count; c++)
        for (int b = 0; b < BLOCK; b++)
            x[columns[c]][b] = loads[columns[c]][b] + (Lanes){0};
    for (long c = 0; c < count; c++) {
        long j = columns[c];
        Lanes e0 = x[j][0], e1 = x[j][1], e2 = x[j][2], e3 = x[j][3];
        Lanes sizes = e0 * e0 + e1 * e1 + e2 * e2 + e3 * e3;
        if (sizes[0] + sizes[1] + sizes[2] + sizes[3] == 0) /* as most are, for point loads */
            continue;
        for (long k = starts[j], end = starts[j + 1]; k < end; k++) {
            Lanes value = values[k], *row = x[rows[k]];
            row[0] -= value * e0, row[1] -= value * e1, row[2] -= value * e2, row[3] -= value * e3;
        }
    }
    for (long c = count - 1; c >= 0; c--) {
        long j = columns[c];
        Lanes pivot = inverse_pivots[j];
        Lanes e0 = x[j][0] * pivot, e1 = x[j][1] * pivot, e2 = x[j][2] * pivot, e3 = x[j][3] * pivot;
        for (long k = starts[j + 1] - 1, first = starts[j]; k >= first; k--) {
            Lanes value = values[k], *row = x[rows[k]];
            e0 -= value * row[0], e1 -= value * row[1], e2 -= value * row[2], e3 -= value * row[3];
        }
        x[j][0] = e0, x[j][1] = e1, x[j][2] = e2, x[j][3] = e3;
        for (int b = 0; b < BLOCK; b++) {
            Lanes terms = x[j][b] * *weights;
            total[j][b] += (terms[0] + terms[1]) + (terms[2] + terms[3]);
        }
    }
}

/* Takahashi's recurrence for the inverse's entries in the pattern of L. They replace `values`, and
 * its diagonal replaces `inverse_pivots`. `column` and `sums` have n places. */
void invert_selected(long n, const int64_t *starts, const int32_t *rows, Lanes *values,
                     Lanes *inverse_pivots, Lanes *column, Lanes *sums)
{
    for (long j = n - 1; j >= 0; j--) {
        long first = starts[j], end = starts[j + 1];
        for (long k = first; k < end; k++) {
            column[k - first] = values[k];
            sums[k - first] = inverse_pivots[rows[k]] * values[k];
        }
        for (long k = first; k < end; k++) {
            Lanes own = column[k - first], sum = {0};
            /* The later rows of column j are all in column rows[k] too, in the same order. */
            for (long later = k + 1, p = starts[rows[k]]; later < end; later++, p++) {
                while (rows[p] != rows[later])
                    p++;
                sum += values[p] * column[later - first];
                sums[later - first] += values[p] * own;
            }
            sums[k - first] += sum;
        }
        for (long k = first; k < end; k++) {
            values[k] = -sums[k - first];
            inverse_pivots[j] += sums[k - first] * column[k - first];
        }
    }
}

/* Find where L's pattern has each pair of a column and a row, or -1. */
void find_entries(long count, const int64_t *starts, const int32_t *rows, const int64_t *of_columns,
                  const int64_t *of_rows, int64_t *places)
{
    for (long p = 0; p < count; p++) {
        places[p] = -1;
        for (long k = starts[of_columns[p]]; k < starts[of_columns[p] + 1]; k++)
            if (rows[k] == of_rows[p])
                places[p] = k;
    }
}
