// Unpacks a view (see packing.py), and finds things in it.

const OUTSIDE = 1;

async function unpack(blob) {
  const buffer = await new Response(blob.stream().pipeThrough(new DecompressionStream("gzip"))).arrayBuffer();
  const size = new DataView(buffer).getUint32(0, true);
  const text = new TextDecoder().decode(new Uint8Array(buffer, 4, size));
  const [steps, least] = JSON.parse(text).code;
  const values = Float32Array.from({ length: 65536 }, (_, code) => (code > 1 ? Math.exp(code / steps + least) : code ? 0 : NaN));
  return JSON.parse(text, (_, value) => {
    if (!value?.$array) return value;
    const [at, length, bytes] = value.$array;
    if (bytes === 4) return new Float32Array(buffer, 4 + size + at, length);
    const codes = new Uint16Array(buffer, 4 + size + at, length);
    const array = new Float32Array(length);
    for (let i = 0; i < length; i++) array[i] = values[codes[i]];
    return array;
  });
}

// One item's values, with null for none.
function row(array, bins, item) {
  return Array.from(array.subarray(item * bins.count, (item + 1) * bins.count), (value) => (Number.isNaN(value) ? null : value));
}

function average(values) {
  const known = values.filter((value) => value !== null);
  return known.length ? known.reduce((sum, value) => sum + value, 0) / known.length : null;
}

// A multiple of the mean Gregorian month stands for that many calendar months. Any other length gives 0.
function monthsIn(seconds) {
  return seconds % 2629746 ? 0 : seconds / 2629746;
}

function monthOf(seconds) {
  const date = new Date(seconds * 1000);
  return 12 * (date.getUTCFullYear() - 1970) + date.getUTCMonth();
}

function binStart(bins, bin) {
  const months = monthsIn(bins.seconds);
  return months ? Date.UTC(1970, monthOf(bins.start) + bin * months) / 1000 : bins.start + bin * bins.seconds;
}

function binOf(bins, seconds) {
  const months = monthsIn(bins.seconds);
  const place = months ? (monthOf(seconds) - monthOf(bins.start)) / months : (seconds - bins.start) / bins.seconds;
  return Math.max(0, Math.min(bins.count - 1, Math.floor(place)));
}

// A flow's place among those that the view holds, or -1.
function flowOf(view, [origin, destination]) {
  return view.flows.ends.findIndex(([a, b]) => view.names[a] === origin && view.names[b] === destination);
}

// Effects come in the order: affinities, origins, destinations, the level.
function effectsOf(view, flow) {
  const [origin, destination] = view.flows.ends[flow].map((node) => view.nodes.indexOf(node));
  const flows = view.flows.ends.length, nodes = view.nodes.length;
  return { level: flows + 2 * nodes, origin: flows + origin, destination: flows + nodes + destination, affinity: flow };
}

// Stays and exits only follow from entries and moves.
function isMove(view, [origin, destination]) {
  return destination !== OUTSIDE && (origin !== destination || view.network !== "site");
}
