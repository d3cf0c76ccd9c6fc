// Draws the meshes that surfaces.py packs into the report. One scene holds each class in turn, so the view stays.
(async () => {
  const figure = document.getElementById("surfaces");
  const scene = figure.querySelector(".scene");
  const buttons = [...figure.querySelectorAll("button")];
  const meshes = JSON.parse(document.getElementById("meshes").textContent);
  if (!window.DecompressionStream || !document.createElement("canvas").getContext("webgl")) return;

  function unpacked(text) {
    const binary = atob(text);
    const bytes = new Uint8Array(binary.length).map((_, i) => binary.charCodeAt(i));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")));
  }

  function thirds(array) {
    const length = array.length / 3;
    return [0, 1, 2].map((part) => array.slice(part * length, (part + 1) * length));
  }

  async function trace(packed) {
    const points = new Uint16Array(await unpacked(packed.points).arrayBuffer());
    const [x, y, z] = thirds(Float32Array.from(points, (value) => value / meshes.steps));
    const [i, j, k] = thirds(new Uint32Array(await unpacked(packed.triangles).arrayBuffer()));
    return {
      type: "mesh3d", x, y, z, i, j, k,
      intensity: new Int16Array(await unpacked(packed.differences).arrayBuffer()),
      cmin: -meshes.limit,
      cmax: meshes.limit,
      colorscale: [[0, "#2166ac"], [0.5, "#d9d9d9"], [1, "#b2182b"]],
      showscale: buttons.length > 1,
      colorbar: { title: { text: "Difference (% of the level)", side: "right" }, len: 0.6, thickness: 14 },
      lighting: { ambient: 0.5, diffuse: 0.7, specular: 0.1, roughness: 0.8 },
      lightposition: { x: 300, y: 600, z: -100000 },
      hoverinfo: "skip",
    };
  }

  const [xaxis, yaxis, zaxis] = meshes.centre.map((middle) => (
    { visible: false, range: [middle - meshes.reach, middle + meshes.reach] }
  ));
  const [x, y, z] = meshes.view.map((part) => 1.5 * part);
  const layout = {
    margin: { l: 0, r: 0, t: 0, b: 0 },
    uirevision: "kept",
    scene: { xaxis, yaxis, zaxis, aspectmode: "cube", dragmode: "orbit", camera: { eye: { x, y, z } } },
  };

  async function show(index) {
    await Plotly.react(scene, [await trace(meshes.classes[index])], layout, { displayModeBar: false, responsive: true });
    buttons.forEach((button, other) => button.setAttribute("aria-pressed", other === index));
  }

  const library = document.createElement("script");
  library.textContent = await unpacked(document.getElementById("plotly").textContent).text();
  document.head.append(library);
  scene.replaceChildren();
  buttons.forEach((button, index) => button.addEventListener("click", () => show(index)));
  await show(0);
})();
