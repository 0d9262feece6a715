// Zooms and pans the map of zoomable_map.py. What lies at p on the whole map is drawn at
// zoom * p + shift. The page is complete without this script.
(() => {
  "use strict";
  const figure = document.getElementById("map");
  const [svg, form, ground, grid, bar] = ["svg", "form", ".ground", ".grid", ".bar"].map(
    (selector) => figure.querySelector(selector));
  const numbers = (text) => text.split(" ").map(Number);
  const [size, corner, step, letter, [deepest], [longest]] =
    ["size", "corner", "step", "letter", "deepest", "longest"].map((key) => numbers(svg.dataset[key]));
  const marks = Array.from(svg.querySelectorAll("[data-zoom]"), (node) => ({
    node,
    from: Number(node.dataset.zoom),
    at: numbers(node.getAttribute("transform").slice("translate(".length, -1)),
    shown: !node.hasAttribute("display"),
  }));
  const REACH = 150; // pixels; a mark this far outside may still reach into the map
  let zoom = 1, shift = [0, 0], found = null, grabbed = null;

  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
  const tidy = (value) => Number(value.toPrecision(12));
  function roundBelow(value) {
    const power = 10 ** Math.floor(Math.log10(value));
    return power * ([5, 2].find((digit) => digit * power <= value) ?? 1);
  }

  function drawMarks() {
    for (const mark of marks) {
      const at = mark.at.map((p, axis) => zoom * p + shift[axis]);
      const inside = at.every((p, axis) => p > -REACH && p < size[axis] + REACH);
      const shown = inside && mark.from <= zoom;
      if (shown) mark.node.setAttribute("transform", `translate(${at})`);
      if (shown !== mark.shown) mark.node.setAttribute("display", shown ? "inline" : "none");
      mark.shown = shown;
    }
  }

  function drawGrid(spacing) {
    let parts = "";
    for (const axis of [0, 1]) {
      const ends = [0, size[axis]].map((p) => corner[axis] + step[axis] * (p - shift[axis]) / zoom);
      for (let k = Math.ceil(Math.min(...ends) / spacing); k * spacing < Math.max(...ends); k++) {
        const at = zoom * (k * spacing - corner[axis]) / step[axis] + shift[axis];
        const line = axis ? `M0 ${at}H${size[0]}` : `M${at} 0V${size[1]}`;
        const [x, y] = axis ? [4, at - 3] : [at + 3, size[1] - 5];
        const label = String(tidy(k * spacing));
        const fits = axis ? y > letter[1] && y < size[1] - letter[1] : x + letter[0] * label.length < size[0];
        if (fits) parts += `<path d="${line}"/><text x="${x}" y="${y}">${label}</text>`;
      }
    }
    grid.innerHTML = parts;
  }

  function show(newZoom, newShift) {
    zoom = newZoom;
    shift = newShift.map((p, axis) => clamp(p, size[axis] * (1 - zoom), 0));
    ground.setAttribute("transform", `translate(${shift}) scale(${zoom})`);
    const pixel = Math.abs(step[0]) / zoom, length = roundBelow(longest * pixel);
    bar.setAttribute("d", `M0-6v6H${length / pixel}v-6`);
    bar.nextSibling.setAttribute("x", length / pixel + 8);
    bar.nextSibling.firstChild.textContent = tidy(length);
    drawGrid(2 * length);
    drawMarks();
  }

  // Zooms so that what is drawn at `about` stays there. Says whether anything changed.
  function zoomBy(factor, about = size.map((p) => p / 2)) {
    const ratio = clamp(zoom * factor, 1, deepest) / zoom;
    if (ratio === 1) return false;
    show(clamp(zoom * factor, 1, deepest), about.map((p, axis) => p - ratio * (p - shift[axis])));
    return true;
  }

  function pointer(event) {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    return [at.x, at.y];
  }

  function find(name) {
    found?.node.classList.remove("found");
    found = name ? marks.find((mark) => (mark.node.firstChild.dataset.name ?? mark.node.textContent) === name) : null;
    form.point.setCustomValidity(name && !found ? "The map has no such point." : "");
    if (!found) return form.point.reportValidity();
    found.node.classList.add("found");
    const close = clamp(Math.max(zoom, 2 * found.from, 4), 1, deepest);
    show(close, found.at.map((p, axis) => size[axis] / 2 - close * p));
  }

  svg.addEventListener("wheel", (event) => {
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1); // some browsers count lines
    if (zoomBy(2 ** (-pixels / 200), pointer(event))) event.preventDefault();
  }, { passive: false });
  svg.addEventListener("dblclick", (event) => zoomBy(2, pointer(event)));
  svg.addEventListener("pointerdown", (event) => {
    if (!event.button) grabbed = pointer(event).map((p, axis) => p - shift[axis]);
  });
  addEventListener("pointermove", (event) => {
    if (grabbed) show(zoom, pointer(event).map((p, axis) => p - grabbed[axis]));
  });
  for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => { grabbed = null; });
  form.in.addEventListener("click", () => zoomBy(2));
  form.out.addEventListener("click", () => zoomBy(1 / 2));
  form.whole.addEventListener("click", () => show(1, [0, 0]));
  form.point.addEventListener("input", () => form.point.setCustomValidity(""));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    find(form.point.value.trim());
  });
  form.hidden = figure.querySelector(".hint").hidden = false;
  figure.classList.add("live");
})();
