/* Binds the networks that one kernel runs whole, and the layers that train them. */
#include "call.h"

static PyObject *count_network_state(PyObject *self, PyObject *unused) {
    const Network *const *networks = kernels_generic.networks;
    return Py_BuildValue("ii", networks[GTCRN]->state_floats, networks[REFINER]->state_floats);
}

static PyObject *run_network(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    int which;
    NetworkJob job;
    PyObject *weights, *state, *input, *output;
    if (!PyArg_ParseTuple(args, "O&iLnOOOO", find_kernels, &kernels, &which, &job.position, &job.frames, &weights,
                          &state, &input, &output))
        return NULL;
    if (which < 0 || which >= NETWORKS || !kernels->networks[which] || job.position < 0 || job.position > INT64_MAX / 2)
        return PyErr_Format(PyExc_ValueError, "no such network, or a bad position");
    const Network *network = kernels->networks[which];
    Buffers buffers = {0};
    BORROW(weights, "f", network->weight_floats, READ);
    BORROW(state, "f", network->state_floats, WRITE);
    BORROW(input, network->format, (double)job.frames * network->inputs, READ);
    BORROW(output, network->format, (double)job.frames * network->outputs, WRITE);
    if (!PyErr_Occurred()) RUN(network->run(&job));
    return release(&buffers);
}

static PyObject *run_gru(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    GruJob job = {0};
    PyObject *projected, *weight, *bias, *gates, *output;
    PyObject *grad_output = NULL, *grad_weight = Py_None, *grad_hidden = Py_None;
    if (!PyArg_ParseTuple(args, "O&(nnni)pOOOOO|OOO", find_kernels, &kernels, &job.outer, &job.steps, &job.inner,
                          &job.hidden, &job.reverse, &projected, &weight, &bias, &gates, &output, &grad_output,
                          &grad_weight, &grad_hidden))
        return NULL;
    if (job.outer < 1 || job.steps < 1 || job.inner < 1 || job.hidden < 1 || job.hidden > GRU_MAX_HIDDEN ||
        job.hidden % 8 || !kernels->gru_forward)
        return PyErr_Format(PyExc_ValueError, "the GRU's shape is not supported");
    Buffers buffers = {0};
    double hidden = job.hidden, step_floats = hidden * job.outer * job.inner, units = step_floats * job.steps;
    BORROW(projected, "f", 3 * units, WRITE);
    BORROW(weight, "f", 3 * hidden * hidden, READ);
    BORROW(bias, "f", hidden, WRITE);
    BORROW(gates, "f", 4 * units, WRITE);
    BORROW(output, "f", units, WRITE);
    if (grad_output) {
        BORROW(grad_output, "f", units, READ);
        BORROW(grad_weight, "f", 3 * hidden * hidden, WRITE);
        BORROW(grad_hidden, "f", step_floats, WRITE);
    }
    if (!PyErr_Occurred()) RUN((grad_output ? kernels->gru_backward : kernels->gru_forward)(&job));
    return release(&buffers);
}

static PyObject *run_layer(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    int pass;
    LayerJob job;
    PyObject *x, *y, *weight, *bias;
    if (!PyArg_ParseTuple(args, "O&i(nnii)iiOOOO", find_kernels, &kernels, &pass, &job.batch, &job.frames, &job.bands,
                          &job.inputs, &job.outputs, &job.reach, &x, &y, &weight, &bias))
        return NULL;
    double inputs = job.inputs, outputs = job.outputs, weights = 6 * inputs, biases = 3 * inputs;
    int fits = job.inputs == job.outputs;
    if (pass == CONV_FORWARD || pass == CONV_BACKWARD) {
        fits = job.reach == 0 || job.reach == 1;
        weights = (1 + 2. * job.reach) * inputs * outputs, biases = outputs;
    } else if (pass == DEPTHWISE_FORWARD || pass == DEPTHWISE_BACKWARD) {
        fits = fits && job.inputs == 16 && job.reach > -1000 && job.reach < 1000;
        weights = 9 * inputs, biases = outputs;
    }
    if (!fits || pass < 0 || pass >= LAYER_PASSES || !kernels->layer[pass] || job.batch < 1 || job.frames < 1 ||
        job.bands < 1 || job.inputs < 1 || job.outputs < 1 || job.outputs % 8 || job.outputs > MAX_FRAME_FLOATS ||
        (job.bands + 2.) * inputs > MAX_FRAME_FLOATS)
        return PyErr_Format(PyExc_ValueError, "the layer's shape is not supported");
    Buffers buffers = {0};
    double units = (double)job.batch * job.frames * job.bands;
    BORROW(x, "f", units * inputs, WRITE);
    BORROW(y, "f", units * outputs, WRITE);
    BORROW(weight, "f", weights, WRITE);
    BORROW(bias, "f", biases, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->layer[pass](&job));
    return release(&buffers);
}

PyMethodDef network_functions[] = {
    {"count_network_state", count_network_state, METH_NOARGS, "Return each network's state size, in floats."},
    {"run_network", run_network, METH_VARARGS, "Advance a network by some frames."},
    {"run_gru", run_gru, METH_VARARGS, "Run a GRU's recurrence or, given gradients, its backward pass."},
    {"run_layer", run_layer, METH_VARARGS, "Run one pass of a convolution or a batch norm, for training."},
    {NULL},
};
