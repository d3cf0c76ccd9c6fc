// Draws the maps that surfaces.py packs into the report. One scene holds each class in turn, so the view stays.
(async () => {
  const figure = document.getElementById("surfaces");
  const [scene, slider, output] = [".scene", "input", "output"].map((name) => figure.querySelector(name));
  const buttons = [...figure.querySelectorAll("button")];
  const packed = JSON.parse(document.getElementById("maps").textContent);
  if (!window.DecompressionStream || !document.createElement("canvas").getContext("webgl")) return;

  function unpacked(text) {
    const binary = atob(text);
    const bytes = new Uint8Array(binary.length).map((_, i) => binary.charCodeAt(i));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")));
  }

  const maps = await Promise.all(packed.maps.map(async (text) => new Int16Array(await unpacked(text).arrayBuffer())));
  const side = packed.side;
  const strides = [1, side, side * side];

  // In percent of the usual level: how much more a map has at a voxel than the mean of the others.
  function difference(map, voxel) {
    const others = maps.reduce((sum, other) => sum + other[voxel], -map[voxel]);
    return maps.length > 1 ? (100 / packed.usual) * (map[voxel] - others / (maps.length - 1)) : 0;
  }

  // Surface nets (Gibson, 1998), since plotly's own isosurface cannot take its colour from a second map. Each edge
  // between voxels that crosses the level gives a face, which joins its four cells. A cell's vertex is the mean of
  // the crossings on its edges.
  function surface(map, level) {
    const vertexOf = new Map();
    const [sums, i, j, k] = [[], [], [], []];
    for (let voxel = 0; voxel < map.length; voxel++) {
      for (let axis = 0; axis < 3; axis++) {
        const next = voxel + strides[axis];
        if (map[voxel] > level === map[next] > level) continue;
        const place = strides.map((stride) => Math.floor(voxel / stride) % side);
        if (place.some((at) => at === 0 || at === side - 1)) continue;
        const part = (level - map[voxel]) / (map[next] - map[voxel]);
        place[axis] += part;
        const centred = place.map((at, column) => at - packed.centre[column]); // plotly aims its light at 0
        const crossing = [...centred, (1 - part) * difference(map, voxel) + part * difference(map, next), 1];
        const [u, v] = [strides[(axis + 1) % 3], strides[(axis + 2) % 3]];
        const face = [voxel, voxel - u, voxel - u - v, voxel - v].map((cell) => {
          if (!vertexOf.has(cell)) vertexOf.set(cell, sums.push([0, 0, 0, 0, 0]) - 1);
          crossing.forEach((value, column) => (sums[vertexOf.get(cell)][column] += value));
          return vertexOf.get(cell);
        });
        const [a, b, c, d] = map[voxel] > level ? face : face.reverse();
        i.push(a, a);
        j.push(b, c);
        k.push(c, d);
      }
    }
    const [x, y, z, intensity] = [0, 1, 2, 3].map((column) => sums.map((sum) => sum[column] / sum[4]));
    return { x, y, z, intensity, i, j, k };
  }

  const style = {
    type: "mesh3d",
    cmin: -packed.limit,
    cmax: packed.limit,
    colorscale: [[0, "#2166ac"], [0.5, "#d9d9d9"], [1, "#b2182b"]],
    showscale: maps.length > 1,
    colorbar: { title: { text: "Difference (% of the usual level)", side: "right" }, len: 0.7, thickness: 12 },
    lighting: { ambient: 0.5, diffuse: 0.7, specular: 0.1, roughness: 0.8 },
    lightposition: { x: 300, y: 600, z: -100000 },
    hoverinfo: "skip",
  };
  const [xaxis, yaxis, zaxis] = strides.map(() => ({ visible: false, range: [-packed.reach, packed.reach] }));
  const [x, y, z] = packed.view.map((part) => 1.6 * part);
  const layout = {
    margin: { l: 0, r: 0, t: 0, b: 0 },
    uirevision: "kept",
    scene: { xaxis, yaxis, zaxis, aspectmode: "cube", dragmode: "orbit", camera: { eye: { x, y, z } } },
  };

  let shown = 0;
  async function show(index) {
    shown = index;
    const level = slider.valueAsNumber;
    const trace = { ...style, ...surface(maps[index], level - 0.5) };
    await Plotly.react(scene, [trace], layout, { displayModeBar: false, responsive: true });
    output.value = ((packed.level * level) / packed.usual).toPrecision(3);
    buttons.forEach((button, other) => button.setAttribute("aria-pressed", other === index));
  }

  const library = document.createElement("script");
  library.textContent = await unpacked(document.getElementById("plotly").textContent).text();
  document.head.append(library);
  scene.replaceChildren();
  buttons.forEach((button, index) => button.addEventListener("click", () => show(index)));
  slider.addEventListener("input", () => show(shown));
  await show(0);
})();
