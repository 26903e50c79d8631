"""Gradients, devices, precisions and bad input."""

import pytest
import torch

from beamgym import InputError, differentiable

PRECODERS = {
    "rzf": lambda h, power, amounts, errors, mask: differentiable.rzf(h, power, mask, loading=amounts + 0.5),
    "robust-rzf": lambda h, power, amounts, errors, mask: differentiable.robust_rzf(h, power, errors, mask),
    "coordinated-rzf": lambda h, power, amounts, errors, mask: differentiable.coordinated_rzf(
        h, power, errors, torch.ones(4, 4), mask
    ),
    "zf": lambda h, power, amounts, errors, mask: differentiable.zf(h, power, mask),
    "mrt": lambda h, power, amounts, errors, mask: differentiable.mrt(h, power, mask),
    "wmmse": lambda h, power, amounts, errors, mask: differentiable.wmmse(
        h, power, amounts, mask, errors=errors, iterations=2
    ),
}


def inputs(dtype=torch.float64, device="cpu", rows=3, beams=4):
    """The antennas' channels, P, amounts that serve as weights and as powers, correlations and error powers."""
    generator = torch.Generator().manual_seed(0)
    antennas = torch.randn(2, rows, 2, beams, dtype=dtype.to_complex(), generator=generator)
    shapes = (2,), (2, rows), (2, rows), (2, rows, beams)
    power, amounts, correlation, error = (
        torch.rand(each, dtype=dtype, generator=generator) + 0.1 for each in shapes
    )
    return [each.to(device) for each in (antennas, 20 * power, amounts, correlation, 0.05 * error)]


def every_result(name, mask, antennas, power, amounts, *errors):
    h = antennas[..., 0, :]
    w = PRECODERS[name](h, power, amounts, errors, mask)
    results = []
    for arguments in ((w, power, None, mask), (w, power, amounts, mask)):
        results += [
            differentiable.rates(h, *arguments),
            differentiable.combined_rates(antennas, *arguments),
            differentiable.combined_rates(antennas, *arguments, receiver="mrc"),
            differentiable.predicted_sinrs(h, *arguments, errors=errors, spare_antennas=1),
        ]
    return torch.stack(results)


@pytest.mark.parametrize("name", PRECODERS)
@pytest.mark.parametrize("mask", [None, torch.tensor([[True, False, True], [True] * 3])])
@pytest.mark.slow
def test_gradcheck(name, mask):
    leaves = [each.requires_grad_() for each in inputs()]
    assert torch.autograd.gradcheck(lambda *given: every_result(name, mask, *given), leaves, fast_mode=True)


@pytest.mark.parametrize("name", PRECODERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "case", ["masked", "zero row", "scheduled zero row", "zeros", "no amount", "twins", "tall"]
)
def test_gradients_stay_finite(name, dtype, case):
    leaves, mask = inputs(dtype, rows=6 if case == "tall" else 3), None
    antennas, power, amounts, correlation, _ = leaves
    if case == "masked":
        mask = torch.tensor([[True, False, True], [False] * 3])
        for each in (antennas, *leaves[2:]):
            each[~mask] = torch.nan
    elif case == "no amount":
        amounts[0, 1] = amounts[1] = correlation[0, 0] = 0
    elif case in ("twins", "tall"):
        antennas[:, 1], power[0] = antennas[:, 0], 1e9
    else:
        antennas[:, slice(None) if case == "zeros" else 1] = 0
        mask = torch.ones(3, dtype=torch.bool) if case == "scheduled zero row" else None
    results = every_result(name, mask, *(each.requires_grad_() for each in leaves))
    assert results.dtype == dtype and results.isfinite().all() and (results >= 0).all()
    assert all(each.isfinite().all() for each in torch.autograd.grad(results.sum(), leaves))


@pytest.mark.parametrize("name", PRECODERS)
def test_a_masked_or_zero_row_is_as_if_it_were_not_there(name):
    antennas, power, *by_row = inputs()
    mask = torch.tensor([True, False, True])
    expected = every_result(name, None, antennas[:, mask], power, *(each[:, mask] for each in by_row))
    for given, channels in ((mask, antennas), (None, antennas * mask[:, None, None])):
        results = every_result(name, given, channels, power, *by_row)
        torch.testing.assert_close(results[..., mask], expected)
        assert not results[..., 1].any()


@pytest.mark.parametrize("name", PRECODERS)
@pytest.mark.slow
def test_everything_stays_on_the_channels_device(name):
    leaves = [each.requires_grad_() for each in inputs(torch.float32, "meta")]
    results = every_result(name, torch.ones(3, dtype=torch.bool).numpy(), *leaves)
    assert results.is_meta and results.dtype == torch.float32 and results.shape == (8, 2, 3)
    assert all(each.is_meta for each in torch.autograd.grad(results.sum(), leaves))
    assert differentiable.matrices(leaves[0][:, :, 0], [[0, -1]] * 2, [1]).is_meta
    assert differentiable.rzf(leaves[0], 3.0).is_meta


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("powers", [None, torch.tensor([1.0, 2.0, 3.0])])
def test_the_scales_of_the_precoder_and_the_powers_do_not_matter(scale, powers):
    h = inputs(torch.float32)[0][:, :, 0]
    w, expected = h.mH * scale, differentiable.rates(h, h.mH, 5.0, powers)
    torch.testing.assert_close(
        differentiable.rates(h, w, 5.0, None if powers is None else powers * scale), expected
    )


def test_leading_axes_are_broadcast_and_real_arrays_are_taken():
    h, powers = inputs()[0][0, :, 0].real.numpy(), torch.tensor([1.0, 10.0, 100.0])
    rates = differentiable.rates(h, differentiable.rzf(h, powers), powers)
    for power, row in zip(powers.tolist(), rates, strict=True):
        torch.testing.assert_close(row, differentiable.rates(h, differentiable.rzf(h, power), power))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: differentiable.rzf(h[0, 0], 1.0), r"shape \(\.\.\., L, K\)"),
        (lambda h: differentiable.rzf(h, 0.0), "P above 0"),
        (lambda h: differentiable.rzf(h, torch.ones(3)), r"power has the shape \(3,\)"),
        (lambda h: differentiable.rzf(h, 1.0, torch.ones(4)), r"mask has the shape \(4,\).*\(2, 3\)"),
        (lambda h: differentiable.rates(h, h, 1.0), r"W has the shape \(2, 3, 4\).*\(2, 4, 3\)"),
        (lambda h: differentiable.rates(h, h.mH, 1.0, [1, -1, 1]), "powers has the negative value -1"),
        (lambda h: differentiable.rates(h, h.mH, 1.0, h[..., 0]), "powers is complex"),
        (lambda h: differentiable.robust_rzf(h, 1.0, h.abs()), "the pair"),
        (lambda h: differentiable.wmmse(h, 1.0, iterations=-1), "iterations"),
        (lambda h: differentiable.combined_sinrs(h, h.mH, 1.0, receiver="zf"), "receiver"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(inputs()[0][:, :, 0])
