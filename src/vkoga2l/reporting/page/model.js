// The model in float64, one point at a time. It mirrors vkoga2l.model.predictor.

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function dot(a, start, b, from, count) {
  let sum = 0;
  for (let i = 0; i < count; i++) sum += a[start + i] * b[from + i];
  return sum;
}

function radial({ family, polynomial, exponent }, squared) {
  if (family === "gaussian") return Math.exp(-squared);
  if (family === "inverse_multiquadric") return 1 / Math.sqrt(1 + squared);
  const r = Math.sqrt(Math.min(squared, 1e6));
  let factor = 0;
  for (let j = polynomial.length - 1; j >= 0; j--) factor = factor * r + polynomial[j];
  if (family === "matern") return factor * Math.exp(-r);
  if (family === "wendland") return factor * Math.max(1 - r, 0) ** exponent;
  throw new Error(`the page has no code for ${family}`);
}

function warped({ scaling, warp }, x) {
  return x.map((value, i) => {
    if (scaling.asinh_scales?.[i] > 0) value = Math.asinh(value / scaling.asinh_scales[i]);
    let u = clamp((value - scaling.shift[i]) * scaling.factor[i], -1e100, 1e100);
    if (scaling.kind === "tanh") u = 5 * Math.tanh(u / 5);
    if (scaling.kind === "robust") u = clamp(u, -4, 4) + Math.asinh(u - clamp(u, -4, 4));
    if (!warp) return u;
    const count = warp.knots.length / x.length;
    let piece = 0;
    while (piece < count && warp.knots[i * count + piece] < u) piece++;
    const at = 4 * (i * (count + 1) + piece), t = u - warp.pieces[at];
    return warp.pieces[at + 1] + t * (warp.pieces[at + 2] + t * warp.pieces[at + 3]);
  });
}

function projected(projection, w) {
  const z = new Float64Array(projection.length / w.length);
  return z.map((_, k) => dot(projection, k * w.length, w, 0, w.length));
}

// The features w of a submodel or a variance term: its scaled and warped inputs, or its network's outputs.
function featuresOf(holder, x) {
  let w = warped(holder, x);
  if (!holder.network) return w;
  const { reach, sharpness, steps } = holder.network;
  for (const { heights, weights } of steps) {
    const bumps = heights.length / w.length;
    w = projected(weights, w.map((t, i) => {
      const s = ((t + reach) * (bumps - 1)) / (2 * reach);
      for (let m = 0; m < bumps; m++) t += heights[i * bumps + m] * Math.exp(-sharpness * (s - m) * (s - m));
      return t;
    }));
  }
  return w;
}

// The inputs w, followed by the hidden units at w if there are any.
function withUnits(units, w) {
  if (!units) return w;
  return [...w, ...units.biases.map((bias, m) => Math.tanh(bias + dot(units.weights, m * w.length, w, 0, w.length)))];
}

// A function from the number of one of the part's outputs to its value at w.
function partAt(part, w) {
  if (part.kind === "kernel") return kernelPartAt(part, w);
  if (part.kind === "trend") return out => part.intercepts[out] + dot(part.slopes, out * w.length, w, 0, w.length);
  if (part.kind === "quadratic")
    return out => w.reduce((sum, value, i) => sum + value * dot(part.curvatures, (out * w.length + i) * w.length, w, 0, w.length), 0);
  if (part.kind === "nonlinear") return nonlinearPartAt(part, w);
  throw new Error(`the page has no code for ${part.kind}`);
}

function nonlinearPartAt(part, w) {
  const features = withUnits(part.units, w), m = features.length - w.length, expansion = kernelPartAt(part, features);
  const amplitude = Math.exp(dot(part.log_amplitudes, 0, features, w.length, m));
  return out => amplitude * expansion(out) + dot(part.slopes, out * m, features, w.length, m);
}

function kernelPartAt(part, w) {
  const { centers, inverse_scales, derivative_coefficients: linear } = part, z = projected(part.projection, w);
  const b = z.length, n = centers.length / b, phi = new Float64Array(n);
  for (let j = 0; j < n; j++) {
    let squared = 0;
    for (let k = 0; k < b; k++) {
      const gap = (z[k] - centers[j * b + k]) * (inverse_scales ? inverse_scales[j * b + k] : 1);
      squared += gap * gap;
    }
    phi[j] = radial(part.kernel, squared);
  }
  return out => {
    let sum = dot(part.coefficients, out * n, phi, 0, n);
    for (let j = 0; linear && j < n; j++)
      for (let k = 0; k < b; k++) sum += phi[j] * linear[(out * n + j) * b + k] * (z[k] - centers[j * b + k]);
    return sum;
  };
}

function covariance(term, a, start, b, from, width) {
  let sum = 0, k = 0;
  for (const scale of term.scales) {
    let squared = 0;
    for (const stop = k + scale.width; k < stop; k++) {
      const gap = a[start + k] - b[from + k];
      squared += gap * gap;
    }
    sum += scale.amplitude * radial(scale.kernel, squared);
  }
  if (term.modulated) sum *= Math.exp(a[start + width - 1] + b[from + width - 1]);
  const linear = width - term.modulated - term.quadratic;
  sum += dot(a, start + k, b, from + k, linear - k) + term.constant;
  return sum + dot(a, start + linear, b, from + linear, term.quadratic) ** 2;
}

// Writes the first `count` Newton basis functions at a point to `out`, from the index `at` on.
function newtonBasis(term, lower, point, start, width, count, out, at) {
  for (let j = 0, row = 0; j < count; row += ++j) {
    const entry = covariance(term, point, start, term.centers, j * width, width);
    out[at + j] = (entry - dot(lower, row, out, at, j)) / lower[row + j];
  }
}

// Cholesky's factor, packed by rows. More is added to the diagonal until rounding lets it succeed.
function factorized(term, width) {
  const { centers } = term, n = centers.length / width, lower = new Float64Array((n * (n + 1)) / 2);
  for (let attempt = 1, added = 0; attempt < 19; attempt++) {
    let i = 0, diagonal = 0;
    for (let row = 0; i < n; row += ++i) {
      newtonBasis(term, lower, centers, i * width, width, i, lower, row);
      const noise = (term.center_noise?.[i] ?? term.regularization) + added;
      diagonal = covariance(term, centers, i * width, centers, i * width, width) + noise;
      lower[row + i] = Math.sqrt(diagonal - dot(lower, row, lower, row, i));
      if (!(lower[row + i] > 0)) break;
    }
    if (i === n) break;
    added += diagonal * Number.EPSILON * 10 ** attempt;
  }
  return lower;
}

function unitVariance(term, x) {
  const inputs = withUnits(term.units, featuresOf(term, x));
  const z = projected(term.projection, inputs), width = z.length, n = term.centers.length / width;
  const features = new Float64Array(n);
  term.lower ??= factorized(term, width);
  newtonBasis(term, term.lower, z, 0, width, n, features, 0);
  let variance = Math.max(covariance(term, z, 0, z, 0, width) - dot(features, 0, features, 0, n), 0);
  for (let j = 0, column = 0; term.coefficient_root && j < n; column += ++j)
    variance += dot(term.coefficient_root, column, features, 0, j + 1) ** 2;
  const noise = term.log_noise;
  return variance + (noise ? Math.exp(noise.intercepts[0] + dot(noise.slopes, 0, inputs, 0, inputs.length)) : 0);
}

// The sum of a local scale's curves. `features` holds the prediction, the layer's log variance and the scaled inputs.
function logScale({ features: chosen, knots, values }, features) {
  const count = knots.length / chosen.length;
  return chosen.reduce((sum, feature, curve) => {
    sum += values[curve * count];
    for (let k = curve * count; k < (curve + 1) * count - 1; k++)
      sum += (values[k + 1] - values[k]) * clamp((features[feature] - knots[k]) / Math.max(knots[k + 1] - knots[k], 1e-300), 0, 1);
    return sum;
  }, 0);
}

class Model {
  constructor(stored) {
    Object.assign(this, stored);
    const prepared = holder =>
      ({ ...holder, network: this.networks[holder.network], outputs: new Map(holder.targets.map((target, out) => [target, out])) });
    this.submodels = this.submodels.map(prepared);
    this.terms = this.terms.map(prepared);
  }

  standardized(x, targets) {
    const sums = targets.map(() => 0);
    for (const submodel of this.submodels) {
      if (!targets.some(target => submodel.outputs.has(target))) continue;
      const w = featuresOf(submodel, x);
      for (const value of submodel.parts.map(part => partAt(part, w)))
        targets.forEach((target, i) => {
          if (submodel.outputs.has(target)) sums[i] += value(submodel.outputs.get(target));
        });
    }
    return sums;
  }

  inUnits(s, target) {
    const { shift, scale, power, asymptotes, bounds } = this.transform, count = shift.length;
    const t = shift[target] + scale[target] * s;
    let y = power[target] === 1 ? t : power[target] ? Math.max(t, 0) ** (1 / power[target]) : Math.exp(Math.min(t, 340));
    const low = asymptotes?.[target], high = asymptotes?.[count + target];
    if (low < high) y = Math.min(low + (high - low) * (y / (1 + y)), high);
    return bounds ? clamp(y, bounds[target], bounds[count + target]) : y;
  }

  means(x, targets) {
    return this.standardized(x, targets).map((s, i) => this.inUnits(s, targets[i]));
  }

  // The standardized prediction, and its deviation.
  distribution(x, target) {
    const byRole = { fit: 0, base: 0, gaps: 0, layer: 0 }, [middle] = this.standardized(x, [target]);
    for (const term of this.terms)
      if (term.outputs.has(target)) byRole[term.role] += term.signal[term.outputs.get(target)] * unitVariance(term, x);
    let variance = this.noise[target] + byRole.fit + byRole.base;
    for (const scale of this.localScales.filter(scale => scale.targets.includes(target))) {
      const features = [middle, Math.log(Math.max(byRole.layer, 1e-300)), ...warped(scale, x)];
      const limit = Math.max(variance, scale.limits[scale.targets.indexOf(target)]);
      variance = Math.min(variance * Math.exp(2 * logScale(scale, features)), limit);
    }
    return [middle, Math.sqrt(variance + byRole.gaps)];
  }

  // The ends of the 95% interval.
  band(x, target) {
    const [middle, deviation] = this.distribution(x, target), reach = this.zScore * deviation;
    return [this.inUnits(middle - reach, target), this.inUnits(middle + reach, target)];
  }
}

// The standard normal distribution function, by the series 1/2 + φ(z) (z + z³/3 + z⁵/15 + …).
function normalCdf(z) {
  if (Math.abs(z) > 8) return +(z > 0);
  let sum = 0;
  for (let n = 3, term = z; Math.abs(term) > 1e-17; term *= (z * z) / n, n += 2) sum += term;
  return clamp(0.5 + (sum * Math.exp((-z * z) / 2)) / Math.sqrt(2 * Math.PI), 0, 1);
}

// The chance that a run gives results, as a function of the inputs.
function successChance({ latent, rate, oddsFactor }) {
  const model = new Model(latent);
  return x => {
    const [middle, deviation] = model.distribution(x, 0), sampled = rate * normalCdf(middle / deviation);
    return (oddsFactor * sampled) / (1 + (oddsFactor - 1) * sampled);
  };
}

// Whether a point lies past the end of its curve, as a function of the inputs.
function pastEnd({ latent, along, side, step }) {
  const model = new Model(latent);
  return x => side * x[along] > model.means(x, [0])[0] + step;
}
