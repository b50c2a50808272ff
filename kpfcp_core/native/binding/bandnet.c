/* Binds BandNet's kernels. */
#include "call.h"
#include "../isa/choose_int8.h"

/* Returns whether these kernels have matrix products in this precision, and this processor can run them. */
static int can_multiply(const Kernels *kernels, int precision) {
#ifdef __x86_64__
    if (precision == INT16)
        return kernels == &kernels_avx2 || (kernels == &kernels_avx512 && __builtin_cpu_supports("avx512vnni"));
#if defined(__clang__) || __GNUC__ >= 10 /* Earlier compilers do not know the feature's name. */
    if (precision == BF16) return kernels == &kernels_avx512 && __builtin_cpu_supports("avx512bf16");
#endif
#endif
    return precision == FLOAT32;
}

static PyObject *multiplies(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    int precision;
    if (!PyArg_ParseTuple(args, "O&i", find_kernels, &kernels, &precision)) return NULL;
    return PyBool_FromLong(can_multiply(kernels, precision));
}

static double count_band_weights(const BandJob *job, int layer, int precision) {
    const double width = job->width, inputs = (SECTIONS[0].bins + SECTIONS[1].bins + SECTIONS[2].bins) * BIN_WIDTH;
    /* A column of a matrix takes `per_input` floats for each input, and in int16 one more for its scale. */
    const double per_input = precision == FLOAT32 ? 1 : 0.5, scale = precision == INT16;
    const double sizes[BAND_LAYERS] = {
        [SPLIT] = (BANDS + job->stride * (per_input * inputs + SECTION_COUNT * scale)) * width,
        [LSTM] = (9 * per_input * width + 5 * (1 + scale)) * width,
        [GATE] = (3 * (per_input * width + 1 + scale) + BANDS * BANDS / BIN_WIDTH) * width,
        [MERGE] = (per_input * width + 1 + scale) * inputs,
    };
    return sizes[layer];
}

static int is_band_width(int width) { return width > 0 && width <= MAX_BAND_WIDTH && width % BIN_WIDTH == 0; }

static PyObject *run_band_layer(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    int layer;
    BandJob job = {0};
    PyObject *weights, *state, *x, *y;
    PyObject *saved_activations = Py_None, *grad_weights = NULL, *transposed = Py_None, *grad_x = Py_None;
    if (!PyArg_ParseTuple(args, "O&i(iii)pnOOOO|OOOO", find_kernels, &kernels, &layer, &job.width, &job.stride,
                          &job.precision, &job.reverse, &job.steps, &weights, &state, &x, &y, &saved_activations,
                          &grad_weights, &transposed, &grad_x))
        return NULL;
    const int backward = grad_weights != NULL;
    if (layer < 0 || layer >= BAND_LAYERS || !is_band_width(job.width) || job.stride < 1 ||
        !can_multiply(kernels, job.precision) || (backward && job.precision == INT16))
        return PyErr_Format(PyExc_ValueError, "no such layer, or a shape that is not supported");
    const double step_floats = BANDS * job.width, weight_floats = count_band_weights(&job, layer, job.precision);
    const double x_floats = job.steps * (layer == SPLIT ? (double)job.stride * FRAME_FLOATS : step_floats);
    Buffers buffers = {0};
    BORROW(weights, "f", weight_floats, READ);
    BORROW(x, "f", x_floats, READ);
    BORROW(y, "f", job.steps * (layer == MERGE ? FRAME_FLOATS : step_floats), WRITE);
    if (layer == LSTM && !backward) BORROW(state, "f", 3 * step_floats, WRITE);
    if (layer == LSTM && (backward || saved_activations != Py_None))
        BORROW(saved_activations, "f", (job.steps + 1.) * LSTM_SAVED * step_floats, WRITE);
    if (backward) BORROW(grad_weights, "f", count_band_weights(&job, layer, FLOAT32), WRITE);
    if (backward && layer != SPLIT) {
        BORROW(transposed, "f", weight_floats, READ);
        BORROW(grad_x, "f", x_floats, WRITE);
    }
    if (!PyErr_Occurred()) RUN((backward ? kernels->band_backward : kernels->band_forward)[layer](&job));
    return release(&buffers);
}

static PyObject *run_split(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    BandJob job = {0};
    int phase, frames;
    PyObject *weights, *x, *y;
    if (!PyArg_ParseTuple(args, "O&(iii)iiOOO", find_kernels, &kernels, &job.width, &job.stride, &job.precision, &phase,
                          &frames, &weights, &x, &y))
        return NULL;
    if (!is_band_width(job.width) || phase < 0 || phase >= job.stride || frames < 1 ||
        !can_multiply(kernels, job.precision))
        return PyErr_Format(PyExc_ValueError, "the split's shape is not supported");
    const double steps = (frames - 1LL + phase) / job.stride + 1;
    Buffers buffers = {0};
    BORROW(weights, "f", count_band_weights(&job, SPLIT, job.precision), READ);
    BORROW(x, "f", (double)frames * FRAME_FLOATS, READ);
    BORROW(y, "f", steps * BANDS * job.width, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->split_frames(&job, phase, frames));
    return release(&buffers);
}

static PyObject *run_blocks_int8(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    BlocksJob job;
    PyObject *weights, *keep, *state, *inputs, *x;
    if (!PyArg_ParseTuple(args, "O&(ii)nOOOOO", find_kernels, &kernels, &job.width, &job.blocks, &job.steps, &weights,
                          &keep, &state, &inputs, &x))
        return NULL;
    if (!is_band_width(job.width) || job.blocks < 1 || job.blocks > MAX_BLOCKS)
        return PyErr_Format(PyExc_ValueError, "the blocks' shape is not supported");
    const double blocks = job.blocks, steps = job.steps, step_floats = BANDS * job.width;
    Buffers buffers = {0};
    BORROW(weights, "f", blocks * count_int8_block_weights(&job), READ);
    BORROW(keep, "f", blocks * job.width, READ);
    BORROW(state, "f", blocks * 2 * count_int8_lstm_state(job.width), WRITE);
    BORROW(inputs, "f", steps * count_quantised_floats(job.width), WRITE);
    BORROW(x, "f", steps * step_floats, WRITE);
    if (!PyErr_Occurred()) RUN(choose_blocks_int8(kernels)(&job));
    return release(&buffers);
}

static PyObject *run_blocks_int16(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    CausalBlocksJob job;
    PyObject *weights, *keep, *state, *recurrent, *x;
    if (!PyArg_ParseTuple(args, "O&(ii)(ii)nOOOOO", find_kernels, &kernels, &job.width, &job.blocks, &job.ready,
                          &job.make_ready, &job.steps, &weights, &keep, &state, &recurrent, &x))
        return NULL;
    if (!is_band_width(job.width) || job.blocks < 1 || job.blocks > MAX_BLOCKS || !can_multiply(kernels, INT16))
        return PyErr_Format(PyExc_ValueError, "the blocks' shape or precision is not supported");
    const double blocks = job.blocks, step_floats = BANDS * job.width;
    Buffers buffers = {0};
    BORROW(weights, "f", blocks * count_int16_block_weights(job.width), READ);
    BORROW(keep, "f", blocks * job.width, READ);
    BORROW(state, "f", blocks * count_int16_lstm_state(job.width), WRITE);
    BORROW(recurrent, "f", blocks * 4 * step_floats, WRITE);
    BORROW(x, "f", job.steps * step_floats, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->blocks_int16(&job));
    return release(&buffers);
}

static PyObject *run_bins(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    BinsJob job = {0};
    PyObject *weights, *features, *context, *hidden, *controls;
    PyObject *transposed = NULL, *grad_weights = Py_None, *grad_context = Py_None;
    if (!PyArg_ParseTuple(args, "O&n(ii)pOOOOO|OOO", find_kernels, &kernels, &job.frames, &job.stride, &job.phase,
                          &job.save_hidden, &weights, &features, &context, &hidden, &controls, &transposed,
                          &grad_weights, &grad_context))
        return NULL;
    if (job.frames < 1 || job.frames > INT32_MAX / 2 || job.phase < 0 || job.phase >= job.stride ||
        job.stride > INT32_MAX / 2 || (transposed && !job.save_hidden))
        return PyErr_Format(PyExc_ValueError, "the frames do not fit the steps");
    const double frames = job.frames, steps = (job.frames - 1 + job.phase) / job.stride + 1;
    Buffers buffers = {0};
    BORROW(weights, "f", BINS_WEIGHTS, READ);
    BORROW(features, "f", frames * FRAME_FLOATS, READ);
    BORROW(context, "f", steps * FRAME_FLOATS, READ);
    BORROW(hidden, "f", (1 + job.save_hidden * frames) * FRAME_FLOATS, WRITE);
    BORROW(controls, "f", frames * FRAME_FLOATS, WRITE);
    if (transposed) {
        BORROW(transposed, "f", BINS_WEIGHTS, READ);
        BORROW(grad_weights, "f", BINS_WEIGHTS, WRITE);
        BORROW(grad_context, "f", steps * FRAME_FLOATS, WRITE);
    }
    if (!PyErr_Occurred()) RUN((transposed ? kernels->bins_backward : kernels->bins_forward)(&job));
    return release(&buffers);
}

/* The last two arguments are the level and the features for MIXER_FEATURES, and else the controls and the output. */
static PyObject *run_mixer(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    int pass;
    MixerJob job = {0};
    PyObject *mixture, *tail, *controls, *output;
    if (!PyArg_ParseTuple(args, "O&inpOOOO", find_kernels, &kernels, &pass, &job.frames, &job.offline, &mixture, &tail,
                          &controls, &output))
        return NULL;
    if (pass < 0 || pass >= MIXER_PASSES) return PyErr_Format(PyExc_ValueError, "no such pass");
    const double frames = job.frames;
    Buffers buffers = {0};
    BORROW(mixture, "Zf", (FRAMES_BEFORE + frames + FRAMES_AFTER) * BINS, READ);
    BORROW(tail, "Zf", frames * BINS, READ);
    if (pass == MIXER_FEATURES) {
        job.level = borrow(&buffers, controls, "level", "f", frames, READ);
        job.features = borrow(&buffers, output, "features", "f", frames * FRAME_FLOATS, WRITE);
    } else {
        BORROW(controls, "f", frames * FRAME_FLOATS, pass == MIXER_BACKWARD ? WRITE : READ);
        BORROW(output, "Zf", frames * BINS, WRITE);
    }
    if (!PyErr_Occurred()) RUN(kernels->mixer[pass](&job));
    return release(&buffers);
}

PyMethodDef bandnet_functions[] = {
    {"multiplies", multiplies, METH_VARARGS, "Return whether an instruction set has matrix products in a precision."},
    {"run_band_layer", run_band_layer, METH_VARARGS, "Run a band layer or, given gradients, its backward pass."},
    {"run_split", run_split, METH_VARARGS, "Project frames to bands, from any place in a step."},
    {"run_blocks_int8", run_blocks_int8, METH_VARARGS, "Run all blocks of an offline network with int8 products."},
    {"run_blocks_int16", run_blocks_int16, METH_VARARGS, "Run all blocks of a causal network with int16 products."},
    {"run_bins", run_bins, METH_VARARGS, "Run the per-bin network or, given gradients, its backward pass."},
    {"run_mixer", run_mixer, METH_VARARGS, "Extract the features, combine the output, or backpropagate through that."},
    {NULL},
};
