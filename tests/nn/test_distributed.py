"""DistributedDataParallel and FSDP2 in two real processes, against one on the joined data."""

import pytest
import torch
from layer_training import Model, adam_for, data, round_trip_error, train
from ranks import run_on_two_ranks

import torch_biortho as tb

STEPS = 30
KINDS = [{"r": 6}, {"metric": "invariant"}, {"parametrized": True}]


def seeded(seed, **options):
    torch.manual_seed(seed)
    return Model(**options)


def replicated(rank):
    pairs = []
    for options in KINDS:
        model = seeded(rank, **options)  # the wrapper gives every rank the weights of rank 0
        wrapped = torch.nn.parallel.DistributedDataParallel(model)
        train(wrapped, adam_for(model), STEPS, data(model).chunk(2)[rank])
        assert round_trip_error(model.eval().layer) < 1e-4
        pairs.append(model.layer.pair.detach())
    return pairs


def test_ddp_matches_one_process(tmp_path):
    results = run_on_two_ranks(replicated, tmp_path)
    for options, first, second in zip(KINDS, *results):
        with torch.device("cpu"):
            model = seeded(0, **options)
            train(model, adam_for(model), STEPS)
        assert torch.equal(first, second)
        torch.testing.assert_close(first, model.layer.pair.detach(), atol=1e-4, rtol=0)


def shard(model, *inner, **options):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    mesh = init_device_mesh("cpu", (2,))
    for module in (*inner, model):
        fully_shard(module, mesh=mesh, **options)
    return model


def whole(model):
    state = {name: value.full_tensor() for name, value in model.state_dict().items()}
    copy = Model(model.layer.out_features, parametrized=True)
    copy.load_state_dict(state)
    return copy


def check_sharded_training(rank, model):
    reference = whole(model)
    start, x = reference.layer.pair.detach(), data(reference)
    train(model, torch.optim.AdamW(model.parameters(), lr=0.03), STEPS, x.chunk(2)[rank])
    train(reference, torch.optim.AdamW(reference.parameters(), lr=0.03), STEPS, x)
    pair = whole(model.eval()).layer.pair
    torch.testing.assert_close(pair, reference.layer.pair, atol=1e-4, rtol=0)
    assert (pair - start).abs().max() > 0.1
    assert tb.nn.residuals(model)["block.0.pair"] < 1e-5
    return start


def sharded(rank):
    from torch.distributed.fsdp import MixedPrecisionPolicy, register_fsdp_forward_method

    with pytest.raises(TypeError, match=r"drop its constraint.*tb.nn.parametrize\(layer\)"):
        shard(Model())

    check_sharded_training(rank, shard(seeded(0, r=6, parametrized=True)))

    # Built on meta, with rows that do not divide evenly, and the layer as a unit of its own.
    with torch.device("meta"):
        model = Model(r=3, parametrized=True)
    shard(model, model.layer).to_empty(device="cpu")
    register_fsdp_forward_method(model.layer, "inverse")
    torch.manual_seed(rank)
    model.layer.reset_parameters()
    torch.nn.init.ones_(model.gain)
    X, Yh = check_sharded_training(rank, model)
    torch.testing.assert_close(X, Yh)  # balanced, although the ranks drew different starts

    policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16, reduce_dtype=torch.float32)
    model = shard(seeded(0, parametrized=True), mp_policy=policy)
    before = whole(model)
    x = data(before)
    train(model, torch.optim.Adam(model.parameters(), lr=0.03), STEPS, x.chunk(2)[rank])
    assert (whole(model)(x) - x).norm() < 0.8 * (before(x) - x).norm()
    return tb.nn.residuals(model)


@pytest.mark.skipif(
    not hasattr(torch.cpu.Stream, "record_event"), reason="this torch has no FSDP2 on the CPU"
)
def test_fsdp2_trains_the_parametrization_and_refuses_the_manifold(tmp_path):
    first, second = run_on_two_ranks(sharded, tmp_path)
    assert first == second == {"block.0.pair": pytest.approx(0, abs=1e-5)}
