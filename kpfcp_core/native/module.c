/* The Python binding: checks every buffer, picks an instruction set, and releases the GIL. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernels.h"
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

/* Denormals cost a hundred cycles each, and decaying state is full of them. */
static uint64_t float_mode(void) {
    uint64_t mode = 0;
#if defined(__x86_64__)
    mode = _mm_getcsr();
#elif defined(__aarch64__)
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
#endif
    return mode;
}

static void set_float_mode(uint64_t mode, int flush) {
#if defined(__x86_64__)
    _mm_setcsr((unsigned)mode | (flush ? 0x8040 : 0));
#elif defined(__aarch64__)
    __asm__ volatile("msr fpcr, %0" : : "r"(mode | (flush ? 1 << 24 : 0)));
#endif
}

#define RUN(call)                     \
    do {                              \
        Py_BEGIN_ALLOW_THREADS;       \
        uint64_t mode = float_mode(); \
        set_float_mode(mode, 1);      \
        call;                         \
        set_float_mode(mode, 0);      \
        Py_END_ALLOW_THREADS;         \
    } while (0)

static const Kernels *supported[3]; /* fastest first */
static int supported_count;

static const Kernels *find_kernels(const char *name) {
    for (int i = 0; i < supported_count; i++)
        if (!strcmp(supported[i]->name, name)) return supported[i];
    PyErr_Format(PyExc_ValueError, "this processor cannot run the instruction set '%s'", name);
    return NULL;
}

typedef struct {
    Py_buffer views[12];
    int count;
} Buffers;

enum { READ, WRITE };

/* A C-contiguous buffer of exactly `items` float32 ("f") or complex64 ("Zf"), or NULL and an
 * error. `items` is a double so that a product of absurd sizes cannot wrap around. */
static float *borrow(Buffers *held, PyObject *object, const char *name, const char *format,
                     double items, int access) {
    if (PyErr_Occurred()) return NULL;
    Py_buffer *view = &held->views[held->count];
    int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (access == WRITE ? PyBUF_WRITABLE : 0);
    if (PyObject_GetBuffer(object, view, flags)) return NULL;
    held->count++;
    if (strcmp(view->format, format))
        PyErr_Format(PyExc_TypeError, "%s has the type '%s', not '%s'", name, view->format, format);
    else if ((double)(view->len / view->itemsize) != items)
        PyErr_Format(PyExc_ValueError, "%s has the wrong size (%zd items)", name,
                     view->len / view->itemsize);
    return view->buf;
}

static PyObject *finish(Buffers *held) {
    while (held->count) PyBuffer_Release(&held->views[--held->count]);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static int check_filter(const FilterJob *job) {
    if (job->k1 < 1 || job->k2 < 1 || job->k1 > MAX_TAPS / job->k2 || job->order < 0 ||
        job->order > job->k1 || job->order > job->k2 || job->bins < 1 || job->frames < 0 ||
        job->position < 0 || job->position > INT64_MAX / 2 || job->sources < 1 ||
        job->k1 * job->k2 % job->sources)
        PyErr_Format(PyExc_ValueError, "the filter's shape is not supported");
    return !PyErr_Occurred();
}

static PyObject *filter_state_vectors(PyObject *self, PyObject *args) {
    FilterJob job = {.bins = 1, .sources = 1};
    if (!PyArg_ParseTuple(args, "iii", &job.k1, &job.k2, &job.order) || !check_filter(&job))
        return NULL;
    return PyLong_FromSsize_t(filter_vectors(&job));
}

static PyObject *filter(PyObject *self, PyObject *args) {
    const char *name;
    FilterJob job;
    PyObject *state, *scratch, *target, *source, *weight, *error;
    if (!PyArg_ParseTuple(args, "s(iii)(ff)fpppiL(nn)OOOOOO", &name, &job.k1, &job.k2, &job.order,
                          &job.forgetting[0], &job.forgetting[1], &job.initial_inverse,
                          &job.predictive, &job.cautious, &job.hindsight, &job.sources, &job.position,
                          &job.frames, &job.bins, &state, &scratch, &target, &source, &weight, &error))
        return NULL;
    const Kernels *kernels = find_kernels(name);
    if (!kernels || !check_filter(&job)) return NULL;
    Buffers held = {0};
    double lanes = kernels->lanes, groups = (job.bins - 1) / kernels->lanes + 1;
    double units = (double)job.frames * job.bins;
    job.state = borrow(&held, state, "state", "f", groups * filter_vectors(&job) * lanes, WRITE);
    job.scratch = borrow(&held, scratch, "scratch", "f", 4. * job.k1 * job.k2 * lanes, WRITE);
    job.target = borrow(&held, target, "target", "Zf", units, READ);
    job.source = borrow(&held, source, "source", "Zf", units * job.sources, READ);
    job.weight = borrow(&held, weight, "weight", "f", units, READ);
    job.error = borrow(&held, error, "error", "Zf", units, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->filter(&job));
    return finish(&held);
}

static PyObject *resample(PyObject *self, PyObject *args) {
    const char *name;
    ResampleJob job;
    Py_ssize_t length;
    PyObject *table, *x, *y;
    if (!PyArg_ParseTuple(args, "s(ii)(ii)LnOnOO", &name, &job.up, &job.down, &job.phases, &job.taps,
                          &job.first, &job.count, &table, &length, &x, &y))
        return NULL;
    const Kernels *kernels = find_kernels(name);
    if (!kernels) return NULL;
    if (job.up < 1 || job.down < 1 || job.phases < 1 || job.taps < 1 || job.taps % TAP_GROUP ||
        job.first < 0 || (job.first + (job.count - 1.) * job.down) / job.up + job.taps > length)
        return PyErr_Format(PyExc_ValueError, "the resampler's shape is not supported");
    Buffers held = {0};
    job.table = borrow(&held, table, "table", "f", (job.phases + 1.) * job.taps, READ);
    job.x = borrow(&held, x, "x", "f", length, READ);
    job.y = borrow(&held, y, "y", "f", job.count, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->resample(&job));
    return finish(&held);
}

static const struct {
    const char *format;
    int weights, state, inputs, outputs;
} network_sizes[NETWORKS] = {
    {"Zf", GTCRN_WEIGHTS, sizeof(GtcrnState) / sizeof(float), 257, 257},
    {"f", REFINER_WEIGHTS, sizeof(RefinerState) / sizeof(float), 257 * REFINER_FEATURES,
     257 * REFINER_OUTPUTS},
};

static PyObject *network_state_floats(PyObject *self, PyObject *unused) {
    return Py_BuildValue("ii", network_sizes[GTCRN].state, network_sizes[REFINER].state);
}

static PyObject *network(PyObject *self, PyObject *args) {
    const char *name;
    int which;
    NetworkJob job;
    PyObject *weights, *state, *input, *output;
    if (!PyArg_ParseTuple(args, "siLnOOOO", &name, &which, &job.position, &job.frames, &weights,
                          &state, &input, &output))
        return NULL;
    const Kernels *kernels = find_kernels(name);
    if (!kernels) return NULL;
    if (which < 0 || which >= NETWORKS || !kernels->network[which] || job.position < 0 ||
        job.position > INT64_MAX / 2)
        return PyErr_Format(PyExc_ValueError, "no such network, or a bad position");
    Buffers held = {0};
    const char *format = network_sizes[which].format;
    double frames = job.frames;
    job.weights = borrow(&held, weights, "weights", "f", network_sizes[which].weights, READ);
    job.state = borrow(&held, state, "state", "f", network_sizes[which].state, WRITE);
    job.input = borrow(&held, input, "input", format, frames * network_sizes[which].inputs, READ);
    job.output = borrow(&held, output, "output", format, frames * network_sizes[which].outputs, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->network[which](&job));
    return finish(&held);
}

static PyObject *gru(PyObject *self, PyObject *args) {
    const char *name;
    GruJob job = {0};
    PyObject *projected, *weight, *bias, *gates, *output;
    PyObject *output_gradient = NULL, *weight_gradient = Py_None, *carry = Py_None;
    if (!PyArg_ParseTuple(args, "s(nnni)pOOOOO|OOO", &name, &job.outer, &job.steps, &job.inner,
                          &job.hidden, &job.reverse, &projected, &weight, &bias, &gates, &output,
                          &output_gradient, &weight_gradient, &carry))
        return NULL;
    const Kernels *kernels = find_kernels(name);
    if (!kernels) return NULL;
    if (job.outer < 1 || job.steps < 1 || job.inner < 1 || job.hidden < 1 ||
        job.hidden > GRU_MAX_HIDDEN || job.hidden % 8 || !kernels->gru_forward)
        return PyErr_Format(PyExc_ValueError, "the GRU's shape is not supported");
    Buffers held = {0};
    double hidden = job.hidden, lanes = hidden * job.outer * job.inner, units = lanes * job.steps;
    job.projected = borrow(&held, projected, "projected", "f", 3 * units, WRITE);
    job.weight = borrow(&held, weight, "weight", "f", 3 * hidden * hidden, READ);
    job.bias = borrow(&held, bias, "bias", "f", hidden, WRITE);
    job.gates = borrow(&held, gates, "gates", "f", 4 * units, WRITE);
    job.output = borrow(&held, output, "output", "f", units, WRITE);
    if (output_gradient) {
        job.output_gradient = borrow(&held, output_gradient, "output_gradient", "f", units, READ);
        job.weight_gradient =
            borrow(&held, weight_gradient, "weight_gradient", "f", 3 * hidden * hidden, WRITE);
        job.carry = borrow(&held, carry, "carry", "f", lanes, WRITE);
    }
    if (!PyErr_Occurred()) RUN((output_gradient ? kernels->gru_backward : kernels->gru_forward)(&job));
    return finish(&held);
}

static PyObject *layer(PyObject *self, PyObject *args) {
    const char *name;
    int pass;
    LayerJob job;
    PyObject *x, *y, *weight, *bias;
    if (!PyArg_ParseTuple(args, "si(nnii)iiOOOO", &name, &pass, &job.batch, &job.frames, &job.bands,
                          &job.inputs, &job.outputs, &job.reach, &x, &y, &weight, &bias))
        return NULL;
    const Kernels *kernels = find_kernels(name);
    if (!kernels) return NULL;
    double inputs = job.inputs, outputs = job.outputs, weights = 6 * inputs, biases = 3 * inputs;
    int fits = job.inputs == job.outputs;
    if (pass < CONV_PASSES) {
        fits = job.reach == 0 || job.reach == 1;
        weights = (1 + 2. * job.reach) * inputs * outputs, biases = outputs;
    } else if (pass < DEPTHWISE_PASSES) {
        fits = fits && job.inputs == 16 && job.reach > -1000 && job.reach < 1000;
        weights = 9 * inputs, biases = outputs;
    }
    if (!fits || pass < 0 || pass >= ALL_PASSES || !kernels->layer[pass] || job.batch < 1 ||
        job.frames < 1 || job.bands < 1 || job.inputs < 1 || job.outputs < 1 || job.outputs % 8 ||
        job.outputs > MAX_ROW || (job.bands + 2.) * inputs > MAX_ROW)
        return PyErr_Format(PyExc_ValueError, "the layer's shape is not supported");
    Buffers held = {0};
    double units = (double)job.batch * job.frames * job.bands;
    job.x = borrow(&held, x, "x", "f", units * inputs, WRITE);
    job.y = borrow(&held, y, "y", "f", units * outputs, WRITE);
    job.weight = borrow(&held, weight, "weight", "f", weights, WRITE);
    job.bias = borrow(&held, bias, "bias", "f", biases, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->layer[pass](&job));
    return finish(&held);
}

#include "bandnet_binding.h"

static PyObject *instruction_sets(PyObject *self, PyObject *unused) {
    PyObject *sets = PyList_New(supported_count);
    for (int i = 0; sets && i < supported_count; i++) {
        PyObject *pair = Py_BuildValue("si", supported[i]->name, supported[i]->lanes);
        if (pair) PyList_SetItem(sets, i, pair);
        else Py_CLEAR(sets);
    }
    return sets;
}

static PyMethodDef methods[] = {
    {"instruction_sets", instruction_sets, METH_NOARGS, "(name, lanes) pairs, fastest first."},
    {"filter_state_vectors", filter_state_vectors, METH_VARARGS, "The state of one lane group."},
    {"filter", filter, METH_VARARGS, "Advance an RLS filter by some frames."},
    {"resample", resample, METH_VARARGS, "Change the sample rate."},
    {"network_state_floats", network_state_floats, METH_NOARGS, "Each network's state size."},
    {"network", network, METH_VARARGS, "Advance a network by some frames."},
    {"gru", gru, METH_VARARGS, "A GRU's recurrence or, given gradients, its backward pass."},
    {"layer", layer, METH_VARARGS, "One pass of a convolution or a batch norm, for training."},
    {"multiplies", multiplies, METH_VARARGS, "Whether an instruction set has products of some numbers."},
    {"band_layer", band_layer, METH_VARARGS, "One of BandNet's layers over the bands or, given more, its backward pass."},
    {"bins", bins, METH_VARARGS, "BandNet's network for each bin or, given more, its backward pass."},
    {"mixer", mixer, METH_VARARGS, "BandNet's features, its output, or the output's gradient."},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernels", NULL, -1, methods};

PyMODINIT_FUNC PyInit__kernels(void) {
    supported_count = 0;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f")) supported[supported_count++] = &kernels_avx512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        supported[supported_count++] = &kernels_avx2;
#endif
    supported[supported_count++] = &kernels_generic;
    return PyModule_Create(&definition);
}
