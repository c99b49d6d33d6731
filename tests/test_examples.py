from scripts import example_denoiser, example_learned_bits


def test_the_denoiser_beats_the_raw_estimate():
    efficiency = example_denoiser.run(steps=30)
    assert 1.05 * efficiency["noisy estimate"] < efficiency["denoised"] < efficiency["true channel"]


def test_learned_bits_beat_their_start():
    efficiency = example_learned_bits.run(steps=25)
    assert efficiency["learned"] > 1.1 * efficiency["10 bits"]
