/* Binds the RLS filter and the resampler. */
#include "call.h"

static int check_rls_shape(const RlsJob *job) {
    if (job->k1 < 1 || job->k2 < 1 || job->k1 > MAX_TAPS / job->k2 || job->order < 0 || job->order > job->k1 ||
        job->order > job->k2 || job->bins < 1 || job->frames < 0 || job->position < 0 ||
        job->position > INT64_MAX / 2 || job->sources < 1 || job->k1 * job->k2 % job->sources ||
        job->update_interval < 1)
        PyErr_Format(PyExc_ValueError, "the filter's shape is not supported");
    return !PyErr_Occurred();
}

static PyObject *count_state_vectors(PyObject *self, PyObject *args) {
    RlsJob job = {.bins = 1, .sources = 1, .update_interval = 1};
    if (!PyArg_ParseTuple(args, "iii", &job.k1, &job.k2, &job.order) || !check_rls_shape(&job)) return NULL;
    return PyLong_FromSsize_t(count_filter_vectors(&job));
}

static PyObject *run_rls(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    RlsJob job = {.update_interval = 1};
    PyObject *state, *scratch, *target, *source, *weight, *error;
    if (!PyArg_ParseTuple(args, "O&(iii)(ff)fpppiL(nn)OOOOOO|i", find_kernels, &kernels, &job.k1, &job.k2,
                          &job.order, &job.forgetting[0], &job.forgetting[1], &job.initial_inverse, &job.predictive,
                          &job.cautious, &job.a_posteriori, &job.sources, &job.position, &job.frames, &job.bins, &state,
                          &scratch, &target, &source, &weight, &error, &job.update_interval))
        return NULL;
    if (!check_rls_shape(&job)) return NULL;
    Buffers buffers = {0};
    double lanes = kernels->lanes, groups = (job.bins - 1) / kernels->lanes + 1, units = (double)job.frames * job.bins;
    BORROW(state, "f", groups * count_filter_vectors(&job) * lanes, WRITE);
    BORROW(scratch, "f", 4. * job.k1 * job.k2 * lanes, WRITE);
    BORROW(target, "Zf", units, READ);
    BORROW(source, "Zf", units * job.sources, READ);
    BORROW(weight, "f", units, READ);
    BORROW(error, "Zf", units, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->rls(&job));
    return release(&buffers);
}

static PyObject *resample(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    ResampleJob job;
    Py_ssize_t length;
    PyObject *table, *x, *y;
    if (!PyArg_ParseTuple(args, "O&(ii)(ii)LnOnOO", find_kernels, &kernels, &job.up, &job.down, &job.phases, &job.taps,
                          &job.first, &job.count, &table, &length, &x, &y))
        return NULL;
    if (job.up < 1 || job.down < 1 || job.phases < 1 || job.taps < 1 || job.taps % TAP_GROUP || job.first < 0 ||
        (job.first + (job.count - 1.) * job.down) / job.up + job.taps > length)
        return PyErr_Format(PyExc_ValueError, "the resampler's shape is not supported");
    Buffers buffers = {0};
    BORROW(table, "f", (job.phases + 1.) * job.taps, READ);
    BORROW(x, "f", length, READ);
    BORROW(y, "f", job.count, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->resample(&job));
    return release(&buffers);
}

PyMethodDef filter_functions[] = {
    {"count_state_vectors", count_state_vectors, METH_VARARGS, "Return an RLS filter's state size, in vectors."},
    {"run_rls", run_rls, METH_VARARGS, "Advance an RLS filter by some frames."},
    {"resample", resample, METH_VARARGS, "Change the sample rate."},
    {NULL},
};
