import jax
import jax.numpy as jnp
import pytest

from cds_jax.benchmark.counts import Collective, count, count_one_trip
from cds_jax.benchmark.hlo import parse_program, parse_shapes
from tests.compiling import quick_jit

# In the TPU compiler's notation. S(1) is on-chip memory, and T(8,128) a tile.
TILE = "f32[8,128]{1,0:T(8,128)}"
ON_CHIP = "f32[8,128]{1,0:T(8,128)S(1)}"
TABLE = "f32[8000,128]{1,0:T(8,128)}"
WEIGHTS = "f32[128,128]{1,0:T(8,128)S(1)}"
CARRY = f"(s32[]{{:S(2)}}, s32[]{{:S(2)}}, {TABLE}, /*index=3*/{WEIGHTS})"
TILE_BYTES = 8 * 128 * 4


def program(limit):
    return f"""HloModule jit_run, is_scheduled=true

%look_up (table: f32[8000,128], row: s32[]) -> f32[8,128] {{
  %table = {TABLE} parameter(0)
  %row = s32[] parameter(1)
  ROOT %rows = {ON_CHIP} dynamic-slice(%table, %row, %row), dynamic_slice_sizes={{8,128}}
}}

%body (carry: (s32[], s32[], f32[8000,128], f32[128,128])) -> (s32[]) {{
  %carry = {CARRY} parameter(0)
  %i = s32[]{{:S(2)}} get-tuple-element(%carry), index=0
  %n = s32[]{{:S(2)}} get-tuple-element(%carry), index=1
  %data = {TABLE} get-tuple-element(%carry), index=2
  %w = {WEIGHTS} get-tuple-element(%carry), index=3
  %x = {ON_CHIP} fusion(%data, %i), kind=kLoop, calls=%look_up
  %y = {ON_CHIP} convolution(%x, %w), dim_labels=bf_io->bf, metadata={{op_name="f(x)/dot"}}
  %sum = ({ON_CHIP}, {ON_CHIP}) all-reduce(%x, %y), channel_id=1, to_apply=%add
  %gather-start = ({ON_CHIP}, f32[32,128]{{1,0:S(1)}}) all-gather-start(%y), channel_id=1
  %gather-done = f32[32,128]{{1,0:S(1)}} all-gather-done(%gather-start)
  %copy-start = ({TILE}, {ON_CHIP}, u32[]{{:S(2)}}) copy-start(%y)
  %copy-done = {TILE} copy-done(%copy-start)
  %two = s32[]{{:S(2)}} constant(2)
  %next = s32[]{{:S(2)}} add(%i, %two)
  ROOT %result = {CARRY} tuple(%next, %n, %data, %w)
}}

%condition (carry.1: (s32[], s32[], f32[8000,128], f32[128,128])) -> pred[] {{
  %carry.1 = {CARRY} parameter(0)
  %i.1 = s32[] get-tuple-element(%carry.1), index=0
  %limit = s32[] {limit}
  ROOT %less = pred[] compare(%i.1, %limit), direction=LT
}}

ENTRY %main (steps: s32[], whole: f32[8000,128], weights: f32[128,128]) -> (s32[]) {{
  %steps = s32[]{{:S(2)}} parameter(0)
  %whole = {TABLE} parameter(1)
  %weights = {WEIGHTS} parameter(2)
  %start = s32[]{{:S(2)}} constant(4)
  %doubled = {TABLE} negate(%whole)
  %first = {CARRY} tuple(%start, %steps, %doubled, %weights)
  ROOT %loop = {CARRY} while(%first), condition=%condition, body=%body
}}
"""


def test_shapes_are_padded_to_tiles_along_their_minor_axes():
    main, fast = parse_shapes("(bf16[80,3,64]{0,2,1:T(8,128)(2,1)}, pred[5]{0:T(512)S(3)})")
    assert main == ((80, 3, 64), 80 * 3 * 64 * 2, 128 * 3 * 64 * 2, True)
    assert fast == ((5,), 5, 512, False)


def test_a_loop_counts_once_a_trip_and_on_chip_memory_not_at_all():
    counts = count(parse_program(program("constant(10)")))  # 4, 6 and 8.
    assert counts.flops == 3 * 2 * 8 * 128 * 128 and counts.open_loops == 0
    # The table is read and written once. A trip reads one tile of it and copies one out.
    assert counts.hbm_bytes == 2 * 1_000 * TILE_BYTES + 3 * 2 * TILE_BYTES
    assert counts.collectives == {
        Collective("all-reduce", 2 * TILE_BYTES): 3,
        Collective("all-gather", 4 * TILE_BYTES): 3,
    }


def test_one_update_leaves_out_the_work_around_the_training_loop():
    entry = parse_program(program("get-tuple-element(%carry.1), index=1"))
    assert count(entry).open_loops == 1
    one = count_one_trip(entry)
    assert (one.hbm_bytes, one.collectives.total(), one.open_loops) == (2 * TILE_BYTES, 2, 0)


def test_a_collective_that_overlaps_with_other_kernels_counts_once():
    stages = "".join(
        f"""
%{stage} (x: f32[8]) -> f32[32] {{
  %x = f32[8]{{0}} parameter(0)
  %all = f32[32]{{0}} all-gather(%x), channel_id=1, frontend_attributes={{chain_id="0"}}
  ROOT %result = f32[32]{{0}} custom-call(%all), custom_call_target="AsyncCollective{stage}"
}}
"""
        for stage in ("Start", "Done")
    )
    entry = """
ENTRY %main (x: f32[8]) -> f32[32] {
  %x = f32[8]{0} parameter(0)
  %start = f32[32]{0} fusion(%x), kind=kCustom, calls=%Start
  ROOT %done = f32[32]{0} fusion(%x), kind=kCustom, calls=%Done
}
"""
    assert count(parse_program(stages + entry)).collectives == {Collective("all-gather", 128): 1}


@pytest.mark.parametrize(
    "options, taps",
    [
        ({"window_strides": (1, 1), "padding": "SAME"}, 3 * 9 - 2),
        ({"window_strides": (2, 2), "padding": "VALID"}, 3 * 4),
        ({"window_strides": (1, 1), "padding": [(2, 2)] * 2, "lhs_dilation": (2, 2)}, 3 * 9),
    ],
)
def test_convolutions_in_a_compiled_scan(options, taps):
    """`taps` is how often a kernel of 3 meets a row of 9 real pixels."""

    def scanned(images, kernel):
        return jax.lax.map(lambda x: jax.lax.conv_general_dilated(x, kernel, **options), images)

    shapes = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in [(5, 2, 4, 9, 9), (6, 4, 3, 3)])
    text = quick_jit(scanned).lower(*shapes).compile().as_text()
    assert count(parse_program(text)).flops == 5 * 2 * (2 * 4 * 6) * taps**2
