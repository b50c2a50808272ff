/* Binds the convolution with which DNSMOS runs. */
#include "call.h"

static PyObject *run_sparse_conv(PyObject *self, PyObject *args) {
    const Kernels *kernels;
    SparseConvJob job;
    PyObject *x, *weights, *bias, *scratch, *y;
    if (!PyArg_ParseTuple(args, "O&(iii)iOOOOO", find_kernels, &kernels, &job.rows, &job.columns, &job.inputs,
                          &job.outputs, &x, &weights, &bias, &scratch, &y))
        return NULL;
    if (job.rows < 1 || job.columns < 1 || job.inputs < 1 || job.outputs < 1 || job.outputs % 32 ||
        (job.columns + 2.) * job.inputs * job.outputs > INT32_MAX)
        return PyErr_Format(PyExc_ValueError, "the convolution's shape is not supported");
    Buffers buffers = {0};
    const double places = (double)job.rows * job.columns;
    BORROW(x, "f", places * job.inputs, READ);
    BORROW(weights, "f", 9. * job.inputs * job.outputs, READ);
    BORROW(bias, "f", job.outputs, READ);
    BORROW(scratch, "f", 3. * count_sparse_row_floats(&job), WRITE);
    BORROW(y, "f", places * job.outputs, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->sparse_conv(&job));
    return release(&buffers);
}

PyMethodDef dnsmos_functions[] = {
    {"run_sparse_conv", run_sparse_conv, METH_VARARGS, "Compute a 3x3 convolution and its ReLU."},
    {NULL},
};
