"""Diffusion as a part of the step: solved for with the state, and added to the sample of x."""

import dataclasses
from typing import ClassVar

from ppjax.engine.parts.part import Ahead, ClosedStep, EndedLevel, OpenStep, Part, Recent, X
from ppjax.engine.schemes.diffusion import Diffusion


class Diffusing(Part):
    diffusion: Diffusion
    alters_sample: ClassVar[bool] = True

    def pose(self, state: None, step: OpenStep, ahead: Ahead) -> tuple[OpenStep, None]:
        diffusion = dataclasses.replace(self.diffusion, budget=step.equation.budget)
        return step.with_equation(diffusion=diffusion), None

    def absorb(self, state: None, step: OpenStep, closed: ClosedStep) -> tuple[ClosedStep, None]:
        if step.equation.method.on_derivative:
            return closed, None
        return closed.with_sample(X, closed.samples[X] + self.diffusion.apply(closed.y)), None

    def lengthen(self, state: None, recent: Recent, ended: EndedLevel) -> tuple[Recent, None]:
        """The reactions have just been taken from the samples, which hold the diffusion too."""
        pairs = zip(recent.reactions, ended.states, strict=False)
        return recent._replace(reactions=tuple(x - self.diffusion.apply(y) for x, y in pairs)), None
