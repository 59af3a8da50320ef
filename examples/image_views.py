"""Five cameras on one scene into a pretrained ResNet: two are sound, and three fail in different ways.

It uses the two photographs that come with scikit-learn.

    pip install transformers scikit-learn pillow
"""

import torch
from sklearn.datasets import load_sample_images
from transformers import AutoModelForImageClassification

from union_torch import nn

network = AutoModelForImageClassification.from_pretrained("microsoft/resnet-50", use_safetensors=True)


@torch.no_grad()
def classify(images):
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    return network((torch.nn.functional.interpolate(images, 224, mode="area") - mean) / deviation).logits


torch.manual_seed(0)
photos = torch.stack([torch.tensor(photo) for photo in load_sample_images().images]).permute(0, 3, 1, 2) / 255
scene, other = photos[:, None, :, :, 106:533]
views = [
    scene[..., 20:, 20:],
    scene.flip(-1),
    torch.rand_like(scene[..., :64, :64]),  # Static.
    (torch.arange(427) // 12 % 2).expand_as(scene).float(),  # Stripes from a broken cable.
    other,  # Pointing at something else.
]
logits = [classify(view) for view in views]  # Each is (batch, classes).

answers = {"a sound camera": logits[0], "mean": torch.stack(logits).mean(0), "union": nn.MonitoredUnion()(logits)}
answers = {name: scores.softmax(-1).max(-1) for name, scores in answers.items()}
for name, (chances, classes) in answers.items():
    labels = (network.config.id2label[index].split(",")[0] for index in classes.tolist())
    print(f"{name}:", ", ".join(f"{label} {chance:.0%}" for label, chance in zip(labels, chances, strict=True)))
