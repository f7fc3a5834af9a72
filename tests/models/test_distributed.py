import os
import subprocess
import sys

SCRIPT = """
import warnings
import gpytorch, torch, torch.distributed as dist
import torch_golf as tg
from tests.gp.test_exact_gp import case
from tests.models.likelihood.test_orthogonal import field
from tests.oracle import close
from torch_golf.statespace import StateSpace

warnings.simplefilter("ignore", tg.ConvergenceWarning)
dist.init_process_group("gloo")
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
widths, original = [], StateSpace.quad_logdet
StateSpace.quad_logdet = lambda self, *args: (widths.append(self.series), original(self, *args))[1]

for name, gaps in [("orthogonal", False), ("orthogonal rbf", False), ("orthogonal", True)]:
    model, _ = case(name, gaps, route="direct" if gaps else "auto")
    results = []
    for distributed in (False, True):
        objective = tg.ExactMarginalLogLikelihood(model.likelihood, model, distributed)
        loss = objective(model(*model.train_inputs), model.train_targets)
        results.append([loss, *torch.autograd.grad(loss, list(model.parameters()))])
    for alone, shared in zip(*results):
        close(shared, alone, 1e-11)
assert widths == [2, 1, 2, 1], widths

x, y = field(shape=(3, 2))
oilmm = {"latents": (3, 1), "residual": True, "latent_noise": True}
for kind, options in [(tg.GOLF, {"method": "em"}), (tg.OILMM, oilmm)]:
    alone, shared = (kind(max_steps=1, distributed=flag, **options).fit(y, x) for flag in (False, True))
    close(shared.predict().filled, alone.predict().filled, 1e-6)
dist.destroy_process_group()
"""


def test_two_ranks_match_one_process(tmp_path, request):
    (tmp_path / "train.py").write_text(
        f"import sys; sys.path.insert(0, {str(request.config.rootpath)!r})" + SCRIPT
    )
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    environment = os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})
    done = subprocess.run(
        [sys.executable, *launch, tmp_path / "train.py"],
        capture_output=True,
        text=True,
        timeout=300,
        env=environment,
    )
    assert done.returncode == 0, done.stderr[-3000:]
