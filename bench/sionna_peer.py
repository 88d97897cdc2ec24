"""The ZF link from Sionna's stock blocks. As in jthp, all SNRs share one draw and one precoder."""

import torch
from sionna.phy.channel import GenerateFlatFadingChannel
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import rzf_precoding_matrix
from sionna.phy.utils import complex_normal


def link(trials, calls, antennas, users, snr_db, compiled):
    """Returns a call that gives the BER at the three lowest SNRs."""
    source, mapper = BinarySource(), Mapper("qam", 4)
    demapper = Demapper("maxlog", "qam", 4, hard_out=True)
    channel = GenerateFlatFadingChannel(antennas, users)
    variances = [10 ** (-snr / 10) for snr in snr_db]

    def batch():
        bits, h = source([trials, users, 400]), channel(trials)
        effective = h @ rzf_precoding_matrix(h) / users**0.5
        gain = torch.diagonal(effective, dim1=1, dim2=2).real[..., None]
        clean = effective @ mapper(bits) / gain
        noise = complex_normal(clean.shape) / gain
        decided = (demapper(clean + v**0.5 * noise, torch.tensor(v)) for v in variances)
        return torch.stack([(each != bits).float().mean() for each in decided])

    run = torch.compile(batch) if compiled else batch
    return lambda: torch.stack([run() for _ in range(calls)]).mean(0).cpu().numpy()[:3]
