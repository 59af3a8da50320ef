"""A whole voice control: a wake word, commands with numbers, and who gave them.

    union-torch enroll speaker-background ana.wav --speaker ana --out home.safetensors
    python examples/voice_control.py home.safetensors RECORDING

For a microphone, take the blocks from ``sounddevice.InputStream``. One command is too short to tell a stranger by.
"""

import sys

import numpy as np
import soundfile

import union_torch

GRAMMAR = """#JSGF V1.0;
public <order> = (set a timer for (1..90) {minutes} minutes) {timer}
    | (set the volume to (0..100) {percent} [percent]) {volume}
    | (turn (on | off) {state} the (kitchen | bedroom) {room} lights) {lights};
"""
people, rate = union_torch.load(sys.argv[1]), soundfile.info(sys.argv[2]).samplerate
stream = union_torch.load("english").stream(rate, grammar=GRAMMAR, wake="hey computer", wake_seconds=4)
recent, heard, orders = np.zeros(0, np.float32), 0, []


def obey(result):
    *details, action = result.slots
    first, after = (round(time * rate) - (heard - len(recent)) for time in (result.start, result.end))
    speaker = people.identify(recent[max(0, first) : after], rate).speaker
    orders.append(
        (speaker, action.tag, {slot.tag: slot.text if slot.value is None else slot.value for slot in details})
    )
    print(f"{result.start:.1f} s, {speaker}:", *orders[-1][1:])


for block in soundfile.blocks(sys.argv[2], rate // 10, dtype="float32", always_2d=True):
    recent, heard = np.append(recent, block.mean(1))[-20 * rate :], heard + len(block)
    for result in stream.accept(block):
        obey(result) if result.words else print("Sorry?")
for result in stream.finish():
    obey(result) if result.words else print("Sorry?")
