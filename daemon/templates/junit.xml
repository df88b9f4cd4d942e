<?xml version="1.0" encoding="UTF-8"?>
{%- let (tests, failures, errors) = self.counts() %}
<testsuites tests="{{ tests }}" failures="{{ failures }}" errors="{{ errors }}" time="{{ seconds }}">
  <testsuite name="probbbc" tests="{{ tests }}" failures="{{ failures }}" errors="{{ errors }}" skipped="0" time="{{ seconds }}">
    {%- if !properties.is_empty() %}
    <properties>
      {%- for (key, value) in properties %}
      <property name="{{ key }}" value="{{ value }}"/>
      {%- endfor %}
    </properties>
    {%- endif %}
    {%- for case in cases %}
    <testcase classname="{{ class }}" name="{{ case.name }}" time="{{ self.seconds_of_each() }}">
      {%- if let Some(message) = case.failure %}
      <failure type="threshold" message="{{ message }}">{{ case.summary }}</failure>
      {%- else if let Some((kind, message)) = case.error %}
      <error type="{{ kind }}" message="{{ message }}">{{ message }}</error>
      {%- endif %}
      <system-out>{{ case.summary }}</system-out>
    </testcase>
    {%- endfor %}
  </testsuite>
</testsuites>
