/* Finds the nearest cell to a point, in a binary tree of bounding boxes.
 *
 * The tree is a heap: box 1 is the root, and box `leaves + k` holds LEAF cells from k·LEAF on.
 * Cells have CORNERS corners and DIMENSION dimensions. Points have three coordinates.
 */
#include <math.h>
#include <stdint.h>

#define SIMPLEX (CORNERS == DIMENSION + 1)
#define RECENT 4
#define INSIDE 1e-28
#define FOR(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)

typedef double Point[3];
typedef struct {
    Point low, high;
} Box;
typedef struct {
    double basis[CORNERS], square, squared_size;
} Foot;
/* A simplex, ready for a quick test. The duals give a point's reference coordinates. */
typedef struct {
    Point origin, tangents[3], duals[3];
    double squared_size;
    long cell;
} Frame;

static inline double dot(const Point a, const Point b)
{
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

static inline void cross(const Point a, const Point b, Point product)
{
    FOR(i, 3) product[i] = a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3];
}

static inline double clipped(double value)
{
    return value > 1 ? 1 : value > 0 ? value : 0;
}

/* The basis at a reference point, or with `along` >= 0 its derivative along that axis. */
static inline double shape(int corner, const Point at, int along)
{
    if (SIMPLEX && along >= 0)
        return (corner == along + 1) - (corner == 0);
    if (SIMPLEX)
        return corner ? at[corner - 1] : 1 - at[0] - at[1] - at[2];
    double value = 1;
    FOR(a, DIMENSION) {
        int is_far = corner >> a & 1;
        value *= a == along ? 2 * is_far - 1 : is_far ? at[a] : 1 - at[a];
    }
    return value;
}

static inline void combine(Point corners[], const Point at, int along, Point sum)
{
    FOR(i, 3) {
        sum[i] = 0;
        FOR(c, CORNERS) sum[i] += shape(c, at, along) * corners[c][i];
    }
}

/* Cross products keep the digits of a thin cell, which normal equations would lose. */
static inline void dualise(Point tangents[], Point duals[])
{
    if (DIMENSION == 2)
        cross(tangents[0], tangents[1], tangents[2]);
    FOR(a, DIMENSION) {
        if (DIMENSION == 1)
            FOR(i, 3) duals[0][i] = tangents[0][i];
        else
            cross(tangents[(a + 1) % 3], tangents[(a + 2) % 3], duals[a]);
        double scale = 1 / dot(duals[a], tangents[a]);
        FOR(i, 3) duals[a][i] *= scale;
    }
}

static inline void frame_of(const Point *points, const int64_t *cell, Frame *frame)
{
    FOR(i, 3) frame->origin[i] = points[cell[0]][i];
    FOR(a, DIMENSION) FOR(i, 3) frame->tangents[a][i] = points[cell[a + 1]][i] - frame->origin[i];
    dualise(frame->tangents, frame->duals);
}

/* Whether a simplex holds a point. If so, `basis` is that there. */
static inline int holds(const Frame *frame, const Point x, double *basis)
{
    Point gap;
    FOR(i, 3) gap[i] = x[i] - frame->origin[i];
    int is_inside = 1;
    basis[0] = 1;
    FOR(a, DIMENSION) {
        basis[0] -= basis[a + 1] = dot(frame->duals[a], gap);
        is_inside &= basis[a + 1] >= 0;
    }
    if (!(is_inside & (basis[0] >= 0)))
        return 0;
    FOR(a, DIMENSION) FOR(i, 3) gap[i] -= basis[a + 1] * frame->tangents[a][i];
    return dot(gap, gap) <= INSIDE * frame->squared_size;
}

/* Invert a cell's map by Gauss-Newton, staying inside the reference cell. */
static inline Foot pull_back(const Point *points, const int64_t *cell, const Point x)
{
    Point corners[CORNERS], tangents[3], duals[3], gap, at = {0};
    Foot foot = {.squared_size = 0};
    FOR(c, CORNERS) FOR(i, 3) corners[c][i] = points[cell[c]][i] - x[i];
    FOR(a, DIMENSION) at[a] = SIMPLEX ? 0 : 0.5;
    for (int step = 0; step < (SIMPLEX ? 1 : 8); step++) {
        combine(corners, at, -1, gap);
        FOR(a, DIMENSION) combine(corners, at, a, tangents[a]);
        dualise(tangents, duals);
        FOR(a, DIMENSION) at[a] = clipped(at[a] - dot(duals[a], gap));
    }
    double sum = at[0] + at[1] + at[2];
    if (SIMPLEX && sum > 1)
        FOR(a, DIMENSION) at[a] /= sum;
    combine(corners, at, -1, gap);
    FOR(c, CORNERS) foot.basis[c] = shape(c, at, -1);
    foot.square = dot(gap, gap);
    FOR(a, DIMENSION) {
        double square = dot(tangents[a], tangents[a]);
        foot.squared_size = square > foot.squared_size ? square : foot.squared_size;
    }
    return foot;
}

static inline double squared_distance(const Box *box, const Point x)
{
    Point gap;
    FOR(i, 3) {
        double below = box->low[i] - x[i], above = x[i] - box->high[i];
        gap[i] = below > above ? below : above;
        gap[i] = gap[i] > 0 ? gap[i] : 0;
    }
    return dot(gap, gap);
}

static inline void enclose(Box *box, const Point low, const Point high)
{
    FOR(i, 3) {
        box->low[i] = low[i] < box->low[i] ? low[i] : box->low[i];
        box->high[i] = high[i] > box->high[i] ? high[i] : box->high[i];
    }
}

/* Each cell's place on Morton's curve through the cube that begins at `low`. */
void morton(long count, const Point *points, const int64_t *cells, const double *low, double side,
            uint64_t *keys)
{
    for (long k = 0; k < count; k++) {
        keys[k] = 0;
        FOR(i, 3) {
            double sum = 0;
            FOR(c, CORNERS) sum += points[cells[k * CORNERS + c]][i] - low[i];
            uint64_t place = clipped(sum / (CORNERS * side)) * 0x1fffff;
            for (int bit = 0; bit < 21; bit++)
                keys[k] |= (place >> bit & 1) << (3 * bit + i);
        }
    }
}

void build(long count, const Point *points, const int64_t *cells, long leaves, Box *boxes)
{
    for (long b = 2 * leaves - 1; b > 0; b--) {
        boxes[b] = (Box){{INFINITY, INFINITY, INFINITY}, {-INFINITY, -INFINITY, -INFINITY}};
        if (b < leaves)
            FOR(child, 2) enclose(&boxes[b], boxes[2 * b + child].low, boxes[2 * b + child].high);
        else
            for (long k = (b - leaves) * LEAF; k < (b - leaves + 1) * LEAF && k < count; k++)
                FOR(c, CORNERS) {
                    const double *corner = points[cells[k * CORNERS + c]];
                    enclose(&boxes[b], corner, corner);
                }
    }
}

/* `x` has a row a coordinate. A point is first looked for in the latest few cells, and then in
 * ever larger boxes around the last. */
void locate(long count, const Point *points, const int64_t *cells, long leaves, const Box *boxes,
            long n, const double *x, int64_t *found, double *basis, double *outside)
{
    long cell = 0, searches = 0;
    Frame recent[RECENT];
    for (long j = 0; j < n; j++) {
        Point point = {x[j], x[n + j], x[2 * n + j]};
        long back = 1, known = !SIMPLEX ? 0 : searches < RECENT ? searches : RECENT;
        double *own = basis + j * CORNERS;
        while (back <= known && !holds(&recent[(searches - back) % RECENT], point, own))
            back++;
        if (back <= known) {
            found[j] = recent[(searches - back) % RECENT].cell;
            outside[j] = 0;
            continue;
        }
        Foot best = pull_back(points, cells + cell * CORNERS, point);
        long stack[128], depth = 1, searched = stack[0] = leaves + cell / LEAF;
        while (best.square > INSIDE * best.squared_size && (depth || searched > 1)) {
            if (!depth) {
                stack[depth++] = searched ^ 1;
                searched /= 2;
            }
            long b = stack[--depth];
            if (squared_distance(&boxes[b], point) >= best.square)
                continue;
            if (b < leaves) {
                int right_first = squared_distance(&boxes[2 * b + 1], point) <
                                  squared_distance(&boxes[2 * b], point);
                stack[depth++] = 2 * b + !right_first;
                stack[depth++] = 2 * b + right_first;
                continue;
            }
            for (long k = (b - leaves) * LEAF; k < (b - leaves + 1) * LEAF && k < count; k++) {
                Foot foot = pull_back(points, cells + k * CORNERS, point);
                if (foot.square < best.square)
                    best = foot, cell = k;
            }
        }
        found[j] = cell;
        FOR(c, CORNERS) own[c] = best.basis[c];
        outside[j] = sqrt(best.square / best.squared_size);
        if (SIMPLEX) {
            Frame *frame = &recent[searches++ % RECENT];
            frame->cell = cell, frame->squared_size = best.squared_size;
            frame_of(points, cells + cell * CORNERS, frame);
        }
    }
}
