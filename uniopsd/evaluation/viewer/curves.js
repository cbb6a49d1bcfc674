// A run's curves and warnings. The other runs' curves lie faintly behind its own.

function shape(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

function scaleOf(values) {
  const low = values.reduce((a, b) => Math.min(a, b));
  const high = values.reduce((a, b) => Math.max(a, b));
  return { low, high, percent: (value) => (high > low ? (100 * (value - low)) / (high - low) : 50) };
}

function chartOf(name, run, runs) {
  const points = runs.flatMap((each) => each.curves[name] ?? []);
  const x = scaleOf(points.map(([update]) => update));
  const y = scaleOf(points.map(([, value]) => value));
  const chart = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" });
  for (const each of [...runs.filter((other) => other !== run), run]) {
    const line = (each.curves[name] ?? []).map(([u, v]) => [x.percent(u), 100 - y.percent(v)]);
    // The first point is there twice, so that one alone shows as a dot.
    const drawn = [...line.slice(0, 1), ...line].join(" ");
    chart.append(shape("polyline", { points: drawn, class: each === run ? "own" : "" }));
  }
  const [, last] = run.curves[name].at(-1);
  const caption = element("figcaption", "", `${name} `, element("b", "", rounded(last)));
  const range = `${rounded(y.low)} to ${rounded(y.high)}, updates ${x.low}–${x.high}`;
  return element("figure", "", caption, chart, element("small", "", range));
}

function drawTraining(run, runs) {
  const names = Object.keys(run?.curves ?? {});
  const warnings = run?.warnings ?? [];
  byId("training").hidden = !names.length;
  byId("progress").textContent = run?.progress ?? "";
  byId("curves").replaceChildren(...names.map((name) => chartOf(name, run, runs)));
  byId("warned").hidden = !warnings.length;
  byId("warnings-title").textContent = `${counted(warnings.length, "warning")}: ${warnings.at(-1)}`;
  byId("warnings").replaceChildren(...warnings.map((text) => element("li", "", text)));
}
