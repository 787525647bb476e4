// Plays the clips of playback.py on a plain canvas, in a parallel projection.
"use strict";
(() => {
  const part = (name) => document.getElementById(`player-${name}`);
  const { clips, capsules } = JSON.parse(part("data").textContent);
  const [canvas, choice, toggle, clock, turn, speed] =
    ["canvas", "choice", "toggle", "clock", "turn", "speed"].map(part);
  const backdrop = document.createElement("canvas");
  const ELEVATION = 0.38; // rad
  const FRAME = 6 * capsules.length; // numbers in `ends`
  const BODIES = 1 + Math.max(...capsules.flatMap((each) => each.bodies));
  let clip, ends, heights, frames, view, place = 0, playing = null;

  function decode(text) {
    const bytes = new DataView(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
    return Array.from({ length: bytes.byteLength / 2 }, (_, i) => bytes.getInt16(2 * i, true) / 1000);
  }

  // Both ends of every capsule in every frame, from each body's place and quaternion.
  function placeEnds(poses) {
    const cross = (a, b) => [0, 1, 2].map((i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
    const found = [];
    for (let first = 0; first < poses.length; first += 7 * BODIES) {
      for (const capsule of capsules) {
        capsule.ends.forEach((end, which) => {
          const at = first + 7 * capsule.bodies[which], axis = poses.slice(at + 4, at + 7);
          const once = cross(axis, end), twice = cross(axis, once);
          found.push(...end.map((value, i) => poses[at + i] + value + 2 * (poses[at + 3] * once[i] + twice[i])));
        });
      }
    }
    return found;
  }

  // Fits the whole clip into the canvas. A projected point is (right, down, depth).
  function aim() {
    const angle = clip.heading + turn.value * Math.PI / 180;
    const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
    const flat = (x, y, z) => {
      const away = y * cos - x * sin;
      return [x * cos + y * sin, -z * Math.cos(ELEVATION) - away * Math.sin(ELEVATION),
        away * Math.cos(ELEVATION) - z * Math.sin(ELEVATION)];
    };
    const low = [Infinity, Infinity], high = [-Infinity, -Infinity];
    for (let i = 0; i < ends.length; i += 3) {
      const point = flat(ends[i], ends[i + 1], ends[i + 2]);
      for (const axis of [0, 1]) {
        low[axis] = Math.min(low[axis], point[axis]);
        high[axis] = Math.max(high[axis], point[axis]);
      }
    }
    const size = [canvas.width, canvas.height];
    const scale = Math.min(...size.map((pixels, axis) => pixels / (high[axis] - low[axis] + 0.6)));
    const project = (x, y, z) => flat(x, y, z).map((value, axis) =>
      axis === 2 ? value : size[axis] / 2 + scale * (value - (low[axis] + high[axis]) / 2));
    view = { scale, project };
  }

  function paintGround() {
    const pen = backdrop.getContext("2d"), { x, y } = clip, cells = [];
    const lowest = Math.min(...heights), range = Math.max(Math.max(...heights) - lowest, 0.1);
    for (let row = 0; row < y.length - 1; row++) {
      for (let column = 0; column < x.length - 1; column++) {
        const nodes = [[row, column], [row, column + 1], [row + 1, column + 1], [row + 1, column]];
        const z = nodes.map(([r, c]) => heights[r * x.length + c]);
        const corners = nodes.map(([r, c], i) => view.project(x[c], y[r], z[i]));
        const east = (z[1] + z[2] - z[0] - z[3]) / 2 / (x[column + 1] - x[column]);
        const north = (z[2] + z[3] - z[0] - z[1]) / 2 / (y[row + 1] - y[row]);
        const light = 0.6 + 0.4 * (0.25 * east - 0.2 * north + 0.95) / Math.hypot(east, north, 1);
        const high = ((z[0] + z[2]) / 2 - lowest) / range;
        const colour = [[165, 251], [188, 243], [165, 222]].map(([a, b]) => light * (a + high * (b - a)));
        cells.push({ corners, colour, depth: corners[0][2] + corners[2][2] });
      }
    }
    for (const { corners, colour } of cells.sort((a, b) => b.depth - a.depth)) {
      pen.beginPath();
      corners.forEach(([right, down]) => pen.lineTo(right, down));
      pen.closePath();
      pen.fillStyle = pen.strokeStyle = `rgb(${colour.map(Math.round)})`;
      pen.fill();
      pen.stroke();
    }
    pen.beginPath();
    for (let i = 0; i <= 32; i++) {
      const [east, north, up] = clip.onset, angle = i * Math.PI / 16;
      pen.lineTo(...view.project(east + 0.2 * Math.cos(angle), north + 0.2 * Math.sin(angle), up).slice(0, 2));
    }
    Object.assign(pen, { strokeStyle: "#d1352b", lineWidth: 0.015 * view.scale }).stroke();
  }

  function draw() {
    const pen = canvas.getContext("2d"), frame = Math.min(Math.floor(place), frames - 2);
    const value = (i) => ends[i] + (place - frame) * (ends[i + FRAME] - ends[i]);
    const point = (i) => view.project(value(i), value(i + 1), value(i + 2));
    const limbs = capsules.map(({ radius, colour }, limb) => {
      const at = frame * FRAME + 6 * limb;
      return { radius, colour, from: point(at), to: point(at + 3) };
    });
    pen.clearRect(0, 0, canvas.width, canvas.height);
    pen.drawImage(backdrop, 0, 0);
    pen.lineCap = "round";
    for (const { radius, colour, from, to } of limbs.sort((a, b) => b.from[2] + b.to[2] - a.from[2] - a.to[2])) {
      pen.beginPath();
      pen.moveTo(from[0], from[1]);
      pen.lineTo(to[0] + 0.01, to[1]);
      for (const [strokeStyle, rim] of [["#1d2733", 0.006], [colour, 0]]) {
        Object.assign(pen, { strokeStyle, lineWidth: (2 * radius + rim) * view.scale }).stroke();
      }
    }
    const time = clip.start + (place + 1) * clip.period, since = time - clip.onsetTime;
    part("time").textContent =
      `${time.toFixed(2)} s, ${Math.abs(since).toFixed(2)} s ${since < 0 ? "before" : "after"} the onset's step began`;
    clock.value = place;
  }

  function layOut() {
    canvas.width = backdrop.width = Math.round(canvas.clientWidth * devicePixelRatio);
    canvas.height = backdrop.height = Math.round(canvas.clientHeight * devicePixelRatio);
    if (!canvas.width) return;
    aim();
    paintGround();
    draw();
  }

  function pause() {
    cancelAnimationFrame(playing);
    playing = null;
    toggle.textContent = "Play";
  }

  function play() {
    pause();
    if (place >= frames - 1) place = 0;
    toggle.textContent = "Pause";
    let before;
    const advance = (now) => {
      place = Math.min(place + (now - (before ?? now)) / 1000 * speed.value / clip.period, frames - 1);
      before = now;
      draw();
      if (place < frames - 1) playing = requestAnimationFrame(advance); else pause();
    };
    playing = requestAnimationFrame(advance);
  }

  // It rests on the onset until it is played.
  function load(trial) {
    pause();
    clip = clips.find((each) => each.trial === Number(trial));
    [ends, heights] = [placeEnds(decode(clip.poses)), decode(clip.heights)];
    frames = ends.length / FRAME;
    place = Math.min(Math.max((clip.onsetTime - clip.start) / clip.period, 0), frames - 1);
    choice.value = trial;
    clock.max = frames - 1;
    part("evidence").textContent = clip.evidence;
    layOut();
  }

  function show(trial) {
    load(trial);
    place = 0;
    play();
  }

  choice.onchange = () => show(choice.value);
  toggle.onclick = () => (playing === null ? play() : pause());
  clock.oninput = () => { pause(); place = Number(clock.value); draw(); };
  turn.oninput = layOut;
  addEventListener("resize", layOut);
  for (const button of document.querySelectorAll("button[data-trial]")) {
    button.onclick = () => { show(button.dataset.trial); canvas.scrollIntoView({ block: "center" }); };
  }
  load(clips[0].trial);
})();
