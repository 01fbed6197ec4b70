"""A model as an OpenMDAO component with exact derivatives, in a small optimization."""

import numpy as np
import openmdao.api as om

import vkoga2l


class SurrogateComponent(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("model", recordable=False)

    def setup(self):
        for name in self.options["model"].input_names:
            self.add_input(name)
        for name in self.options["model"].target_names:
            self.add_output(name)
        self.declare_partials("*", "*")

    def compute(self, inputs, outputs):
        model = self.options["model"]
        for name, value in zip(model.target_names, model.predict(dict(inputs.items())).ravel(), strict=True):
            outputs[name] = value

    def compute_partials(self, inputs, partials):
        model = self.options["model"]
        for target, row in zip(model.target_names, model.jacobian(dict(inputs.items()))[0], strict=True):
            for name, derivative in zip(model.input_names, row, strict=True):
                partials[target, name] = derivative


# The lightest beam whose stress is at most 4 has the least width, 0.6, and a height of √2.5.
width, height = np.random.default_rng(0).uniform(0.5, 2, (2, 60))
results = {"mass": width * height, "stress": 6 / (width * height**2)}
vkoga2l.TwoLayerRegressor().fit({"width": width, "height": height}, results).save("beam.safetensors")
model = vkoga2l.load("beam.safetensors")

problem = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False), reports=False)
problem.model.add_subsystem("beam", SurrogateComponent(model=model), promotes=["*"])
for name in model.input_names:
    problem.model.add_design_var(name, lower=0.6, upper=1.9)
problem.model.add_objective("mass")
problem.model.add_constraint("stress", upper=4)
problem.setup()
problem.run_driver()
print("width", problem["width"][0], "height", problem["height"][0])
