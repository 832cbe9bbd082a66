// The 3D view: a plot for each tree, all at one scale, turned together.
(() => {
  const data = JSON.parse(document.getElementById("scenes").textContent);
  const stage = document.getElementById("stage");
  const chooser = document.getElementById("view");
  const SIDES = 8, FIELDS = 8, MOST_SOLID = 1500, LABEL_PIXELS = 34;
  let camera = {
    eye: { x: 0.35, y: -1.5, z: 0.15 },
    projection: { type: "orthographic" },
  };

  function segmentsOf(tree) {
    const bytes = Uint8Array.from(atob(tree.segments), (letter) => letter.charCodeAt(0));
    const numbers = new Int16Array(bytes.buffer);
    const point = (at) => [0, 1, 2].map((axis) => numbers[at + axis] * tree.unit);
    return Array.from({ length: numbers.length / FIELDS }, (_, row) => ({
      start: point(row * FIELDS),
      end: point(row * FIELDS + 3),
      radius: numbers[row * FIELDS + 6] * tree.radiusUnit,
      inLeaf: numbers[row * FIELDS + 7] === 1,
    }));
  }

  const cross = (a, b) => [0, 1, 2].map((i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
  const unit = (a) => a.map((part) => part / (Math.hypot(...a) || 1));
  const add = (trace, point) => ["x", "y", "z"].forEach((name, axis) => trace[name].push(point[axis]));

  function solids(segments) {
    const mesh = {
      type: "mesh3d", x: [], y: [], z: [], i: [], j: [], k: [], color: data.colours.wood,
      lighting: { ambient: 0.75, diffuse: 0.6, specular: 0 }, hoverinfo: "skip",
    };
    for (const { start, end, radius } of segments) {
      const along = unit(end.map((part, axis) => part - start[axis]));
      const u = unit(cross(along, Math.abs(along[2]) < 0.9 ? [0, 0, 1] : [1, 0, 0]));
      const v = cross(along, u), first = mesh.x.length;
      for (let side = 0; side < SIDES; side++) {
        const angle = (2 * Math.PI * side) / SIDES;
        for (const centre of [start, end]) {
          add(mesh, centre.map((part, axis) => part + radius * (u[axis] * Math.cos(angle) + v[axis] * Math.sin(angle))));
        }
        const here = first + 2 * side, next = first + 2 * ((side + 1) % SIDES);
        mesh.i.push(here, next);
        mesh.j.push(next, next + 1);
        mesh.k.push(here + 1, here + 1);
      }
    }
    return mesh;
  }

  function lines(segments, color, width) {
    const trace = { type: "scatter3d", mode: "lines", x: [], y: [], z: [], line: { color, width }, hoverinfo: "skip" };
    for (const { start, end } of segments) [start, end, [null, null, null]].forEach((point) => add(trace, point));
    return trace;
  }

  function traces(tree, size, pixels) {
    const needlePixels = Math.min(Math.max((0.04 * pixels) / size, 2), 5);
    const segments = segmentsOf(tree);
    // Wood thinner than a pixel would vanish as a solid, so all of it is also drawn as lines.
    return [
      solids(segments.slice(0, MOST_SOLID).filter((each) => each.radius > size / 1500)),
      lines(segments.filter((each) => !each.inLeaf), data.colours.wood, 1.5),
      lines(segments.filter((each) => each.inLeaf), data.colours.needles, needlePixels),
    ].filter((trace) => trace.x.length);
  }

  function layout(plot, height, reach) {
    // An orthographic scene shows two units from its top to its bottom.
    const room = (plot.clientWidth - 2 * LABEL_PIXELS) / plot.clientHeight;
    const scale = Math.min(1.7 / (height + 0.3 * reach), (0.85 * room) / reach);
    const level = { range: [-reach, reach], title: { text: "" }, showticklabels: false, showgrid: false, zeroline: false, showspikes: false };
    return {
      margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, hovermode: false,
      font: { family: "inherit", size: 11, color: "#59616a" },
      scene: {
        camera, dragmode: "turntable", aspectmode: "manual",
        aspectratio: { x: 2 * reach * scale, y: 2 * reach * scale, z: height * scale },
        xaxis: level, yaxis: level,
        zaxis: {
          range: [0, height], title: { text: "" }, ticksuffix: " m", nticks: 6, showspikes: false,
          gridcolor: "#cfd4d9", zeroline: false, showbackground: true, backgroundcolor: "#f1f0ea",
        },
      },
    };
  }

  function turnOthers(source, change) {
    if (!change["scene.camera"]) return;
    camera = { ...change["scene.camera"], projection: camera.projection };
    for (const plot of stage.querySelectorAll(".plot")) {
      if (plot !== source) Plotly.update(plot, {}, { "scene.camera": camera });
    }
  }

  async function show() {
    const panes = data.views[chooser.selectedIndex];
    const trees = panes.map((pane) => data.trees[pane.tree]);
    const height = 1.02 * Math.max(0.1, ...trees.map((tree) => tree.height));
    const reach = 1.02 * Math.max(height / 8, ...trees.map((tree) => tree.reach));
    stage.querySelectorAll(".plot").forEach((plot) => Plotly.purge(plot));
    delete stage.dataset.drawn;
    stage.replaceChildren(...panes.map((pane) => {
      const element = document.getElementById("pane").content.cloneNode(true);
      element.querySelector("b").textContent = pane.title;
      element.querySelector("span").textContent = pane.detail;
      return element;
    }));
    await Promise.all([...stage.querySelectorAll(".plot")].map(async (plot, number) => {
      const options = { displayModeBar: false, scrollZoom: false, responsive: true };
      await Plotly.newPlot(plot, traces(trees[number], height, plot.clientHeight), layout(plot, height, reach), options);
      plot.on("plotly_relayouting", (change) => turnOthers(plot, change));
      plot.on("plotly_relayout", (change) => turnOthers(plot, change));
    }));
    stage.dataset.drawn = chooser.selectedIndex;
  }

  // Without WebGL the side views stay in its place.
  if (document.createElement("canvas").getContext("webgl")) {
    document.getElementById("trees").classList.add("live");
    chooser.addEventListener("change", show);
    show();
  }
})();
