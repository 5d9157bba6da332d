"use strict";
(() => {
  const main = document.querySelector("main");
  const axisChoice = document.querySelector("#axis select");
  const templates = document.querySelectorAll("template");
  const sources = document.querySelectorAll('script[type="application/json"]');
  const darkMode = matchMedia("(prefers-color-scheme: dark)");
  const CONFIG = { responsive: true, displayModeBar: false, showTips: false, doubleClick: "reset" };
  const [MINUTE, DAY] = [60_000, 86_400_000];
  const STEPS = [1, 10, 100, ...[1, 2, 5, 10, 30].map((n) => n * 1000)];
  STEPS.push(...[1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720].map((n) => n * MINUTE));

  let clock = null; // of the view that is shown
  let zoom = null; // the x range that its timelines share
  const figures = new Map(); // each chart's element, and what to draw in it
  const inSight = new Set();
  const upToDate = new Set();

  function decodeArray(text) {
    const bytes = Uint8Array.from(atob(text.slice(1)), (character) => character.charCodeAt(0));
    return Array.from(new (text[0] === "4" ? Float32Array : Float64Array)(bytes.buffer));
  }

  /** Return a copy with its arrays decoded, and its "$name" colours taken from the style sheet. */
  function resolved(value, arrays) {
    if (Array.isArray(value)) return value.map((each) => resolved(each, arrays));
    if (value === null || typeof value !== "object") return value;
    if ("$array" in value) return decodeArray(arrays[value.$array]);
    return Object.fromEntries(
      Object.entries(value).map(([key, each]) => [
        key,
        key.endsWith("color") && each[0] === "$" ? styled(each.slice(1)) : resolved(each, arrays),
      ]),
    );
  }

  function styled(name) {
    return getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
  }

  function timeOf(seq) {
    let [low, high] = [0, clock.seq.length - 1];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (clock.seq[middle] <= seq) low = middle;
      else high = middle;
    }
    const share = Math.min(1, Math.max(0, (seq - clock.seq[low]) / (clock.seq[high] - clock.seq[low] || 1)));
    const time = clock.time[low] + share * (clock.time[high] - clock.time[low]);
    const closure = clock.closures.find(([from, to]) => from < time && time < to);
    return closure ? closure[0] : time;
  }

  // As text, since Plotly would move a number into the browser's own zone.
  const asDate = (time) => new Date(time).toISOString().slice(0, -1).replace("T", " ");

  const fromDate = (text) => Date.parse(text.length > 10 ? `${text.replace(" ", "T")}Z` : text);

  /** Plotly's own ticks are spaced for the whole span, closures and all, which leaves too few. */
  function timeTicks(from, to, most) {
    const closures = clock.closures.filter(([shut, opened]) => from < opened && shut < to);
    const starts = [from, ...closures.map(([, opened]) => opened)];
    const sessions = starts.map((start, index) => [start, closures[index]?.[0] ?? to]);
    const open = sessions.reduce((sum, [start, end]) => sum + Math.max(0, end - start), 0);
    const step = STEPS.find((each) => open / each <= most) ?? DAY * Math.ceil(open / most / DAY);
    const byDay = closures.length >= most / 2;
    const times = byDay
      ? starts.filter((_, index) => index % Math.ceil(starts.length / most) === 0)
      : sessions.flatMap(([start, end], index) => {
          const first = Math.ceil(start / step) * step;
          const last = index < closures.length ? end - 0.6 * step : end; // leaves room for the next label
          return Array.from({ length: Math.floor((last - first) / step) + 1 }, (_, count) => first + count * step);
        });
    const dayOf = (time) => new Date(time).toUTCString().slice(5, 11).replace(/^0/, "");
    const ticktext = times.map((time, index) => {
      if (byDay || step >= DAY) return dayOf(time);
      const text = asDate(time).slice(11, step < 1000 ? 23 : step < MINUTE ? 19 : 16);
      const severalDays = dayOf(clock.time[0]) !== dayOf(clock.time.at(-1));
      return severalDays && (index === 0 || dayOf(time) !== dayOf(times[index - 1])) ? `${text}<br>${dayOf(time)}` : text;
    });
    return { tickvals: times.map(asDate), ticktext };
  }

  function timelineAxis(byClock, width) {
    const most = Math.max(3, Math.floor(width / 85));
    if (!byClock) return { range: zoom ?? [clock.seq[0], clock.seq.at(-1)], hoverformat: ",d", nticks: most };
    const range = zoom ?? [asDate(clock.time[0]), asDate(clock.time.at(-1))];
    return {
      type: "date",
      range,
      hoverformat: "%e %b %H:%M:%S",
      rangebreaks: clock.closures.map(([shut, opened]) => ({ bounds: [asDate(shut + 1), asDate(opened - 1)] })),
      ...timeTicks(...range.map(fromDate), most),
    };
  }

  /** Fit the y axis to what lies within the zoom, which Plotly leaves as it was. */
  function fittedRange(data) {
    const values = data.flatMap((trace) =>
      trace.y.filter((y, index) => Number.isFinite(y) && zoom[0] <= trace.x[index] && trace.x[index] <= zoom[1]),
    );
    const [low, high] = values.reduce(([a, b], y) => [Math.min(a, y), Math.max(b, y)], [Infinity, -Infinity]);
    return low < high ? { range: [low - 0.06 * (high - low), high + 0.06 * (high - low)] } : {};
  }

  function themed(layout, small) {
    const axis = { gridcolor: styled("rule"), zerolinecolor: styled("rule"), automargin: true, ticklabelstandoff: 4 };
    return {
      font: { family: styled("font"), size: small ? 10 : 11, color: styled("soft") },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      margin: { l: small ? 34 : 52, r: 10, t: 8, b: 24 },
      showlegend: !small,
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      hoverlabel: { bgcolor: styled("card"), bordercolor: styled("rule"), font: { color: styled("ink") }, namelength: -1 },
      ...layout,
      xaxis: { ...axis, showgrid: false, zeroline: false, tickangle: 0, spikethickness: 1, ...layout.xaxis },
      yaxis: { ...axis, hoverformat: ".5~g", exponentformat: "e", minexponent: 6, ...layout.yaxis },
    };
  }

  async function draw(element) {
    if (upToDate.has(element) || !figures.has(element)) return;
    upToDate.add(element);
    const { data, layout, timeline } = figures.get(element)();
    const shared = timeline && clock;
    if (shared) {
      const byClock = axisChoice.value === "clock";
      if (byClock) for (const trace of data) trace.x = trace.x.map((seq) => asDate(timeOf(seq)));
      layout.xaxis = { ...timelineAxis(byClock, element.clientWidth), ...layout.xaxis };
      layout.yaxis = { fixedrange: true, ...layout.yaxis, ...(zoom ? fittedRange(data) : {}) };
      layout.hovermode ??= "x unified";
    }
    const isNew = !element.on;
    const config = shared ? { ...CONFIG, doubleClick: false } : CONFIG;
    await Plotly.react(element, data, themed(layout, element.closest(".small") !== null), config);
    if (shared && isNew) {
      element.on("plotly_relayout", (change) => {
        if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) setZoom([...element.layout.xaxis.range]);
      });
      element.on("plotly_doubleclick", () => setZoom(null));
    }
  }

  function setZoom(range) {
    zoom = range;
    upToDate.clear();
    inSight.forEach(draw);
  }

  const watcher = new IntersectionObserver(
    (entries) => {
      for (const { target, isIntersecting } of entries) inSight[isIntersecting ? "add" : "delete"](target);
      inSight.forEach(draw);
    },
    { rootMargin: "300px" },
  );

  function show() {
    const wanted = Number(location.hash.slice(1));
    const number = templates[wanted] ? wanted : 0;
    const { arrays, content } = JSON.parse(sources[number].textContent);
    watcher.disconnect();
    figures.forEach((_, element) => Plotly.purge(element));
    [figures, inSight, upToDate].forEach((each) => each.clear());
    main.replaceChildren(templates[number].content.cloneNode(true));
    document.querySelectorAll("nav a").forEach((link, index) => link.setAttribute("aria-current", index === number));
    [clock, zoom] = [resolved(content.clock, arrays), null];
    axisChoice.parentElement.hidden = !clock;
    if (clock) {
      axisChoice.options[0].textContent = `time (${clock.zone})`;
      axisChoice.value = clock.preferred ? "clock" : "trades";
    }
    main.querySelectorAll(".chart").forEach((element, index) => {
      figures.set(element, () => resolved(content.charts[index], arrays));
      watcher.observe(element);
    });
  }

  addEventListener("hashchange", () => {
    show();
    scrollTo(0, 0);
  });
  addEventListener("beforeprint", () => main.querySelectorAll("details[open] .chart").forEach(draw));
  axisChoice.addEventListener("change", () => setZoom(null));
  darkMode.addEventListener("change", () => setZoom(zoom));
  show();
})();
