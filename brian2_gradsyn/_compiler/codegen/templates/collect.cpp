{% from "loop.cpp" import lines as _lines %}
{% set _flags, _neuron, _bounds = slots[collect.flags].name, slots[collect.neuron].name, slots[collect.bounds].name %}
{% set _own = " * %d + _trial" % collect.flags.trials if collect.busy else "" %}
  // {{ title }}
  void {{ name }}() {
{{ _lines(code["guard"], 2) }}    if (!{{ guard }}) return;
{% if collect.steps %}
    const int64_t _capacity = {{ slots[collect.neuron.size].name }}[0], _span = {{ slots[collect.bounds.size].name }}[0];
    const int64_t _step = {{ slots[collect.steps].name }}[0]++, _now = _step & (_span - 1), _then = (_step + 1) & (_span - 1);
{% else %}
    constexpr int64_t _then = 1;
{% endif %}
{% if collect.busy %}
    int64_t _busy = 0;
    for (int64_t _trial = 0, _trials = trials(); _trial < _trials; _trial++)
{% endif %}
    {
      const int64_t _first = {{ _bounds ~ "[_now" ~ _own ~ "]" if collect.steps else 0 }};
      int64_t _next = _first;
      gs::for_each_set<{{ collect.flags.size }}, {{ collect.flags.trials }}>({{ _flags }}{{ " + _trial" if collect.busy else "" }}, [&](int _idx) {
        {{ _neuron }}[(_next++{{ " & (_capacity - 1)" if collect.steps else "" }}){{ _own }}] = _idx;
      });
{% if collect.steps %}
      // The bound that is overwritten here is that of the oldest record in use.
      if (_next - {{ _bounds }}[_then{{ _own }}] > _capacity) throw gs::Halt{gs::LOG_FULL, {{ order.index(collect.neuron.size) }}};
{% endif %}
      {{ _bounds }}[_then{{ _own }}] = _next;
{% if collect.busy %}
      if (_next > _first) {{ slots[collect.busy.trials].name }}[_busy++] = _trial;
{% endif %}
    }
{% if collect.busy %}
    {{ slots[collect.busy.number].name }}[0] = _busy;
{% endif %}
  }
