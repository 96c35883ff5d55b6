"""Draw the README's animation: one untrained policy, without the filter and with it."""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from stable_baselines3 import PPO

from drcbf_gym.wrappers import make_env

EVERY = 4  # steps to a frame
PANEL = (400, 300)
STEPS = 240


def flight(method, seed):
    """The frames of one episode, and how it ended."""
    with make_env("DRCBF/Quadrotor-v0", method, render_mode="rgb_array") as env:
        policy, (observation, _) = PPO("MlpPolicy", env, seed=seed), env.reset(seed=seed)
        frames, steps, done = [], 0, False
        while not done:
            observation, _, terminated, _, info = env.step(policy.predict(observation)[0])
            steps, done = steps + 1, terminated or steps + 1 == STEPS
            if done or steps % EVERY == 0:
                frames.append(Image.fromarray(env.render()).resize(PANEL, Image.LANCZOS))
        ending = (
            "crash" if info["cost"] else "goal reached" if info["is_success"] else "still flying"
        )
        return frames, ending, env.unwrapped.dt


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("docs/img/drone.gif"))
    options = parser.parse_args()
    flights = {
        "Without the filter": flight("none", options.seed),
        "With the filter": flight("backup", options.seed),
    }
    font, pictures = ImageFont.load_default(17), []
    for k in range(max(len(frames) for frames, *_ in flights.values()) + 12):
        picture = Image.new("RGB", (2 * PANEL[0] + 6, PANEL[1] + 30), "white")
        for side, (title, (frames, ending, _)) in enumerate(flights.items()):
            left = side * (PANEL[0] + 6)
            picture.paste(frames[min(k, len(frames) - 1)], (left, 30))
            text = f"{title}: {ending}" if k >= len(frames) - 1 else title
            ImageDraw.Draw(picture).text((left + PANEL[0] / 2, 15), text, "black", font, "mm")
        pictures.append(picture)
    sheet = Image.fromarray(np.vstack([*pictures[::7], pictures[-1]]))
    palette = sheet.quantize(96, Image.Quantize.FASTOCTREE)  # which keeps rare colours
    first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in pictures)
    milliseconds = 1000 * EVERY * flights["With the filter"][2]
    first.save(options.out, save_all=True, append_images=rest, duration=milliseconds, loop=0)


if __name__ == "__main__":
    main()
