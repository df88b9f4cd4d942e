<?xml version="1.0" encoding="UTF-8"?>
{%- let failures = failure.iter().count() %}
{%- let errors = error.iter().count() %}
<testsuites tests="1" failures="{{ failures }}" errors="{{ errors }}" time="{{ seconds }}">
  <testsuite name="probbbc" tests="1" failures="{{ failures }}" errors="{{ errors }}" skipped="0" time="{{ seconds }}">
    {%- if !properties.is_empty() %}
    <properties>
      {%- for (key, value) in properties %}
      <property name="{{ key }}" value="{{ value }}"/>
      {%- endfor %}
    </properties>
    {%- endif %}
    <testcase classname="probbbc" name="{{ name }}" time="{{ seconds }}">
      {%- if let Some(message) = failure %}
      <failure type="threshold" message="{{ message }}">{{ summary }}</failure>
      {%- else if let Some((kind, message)) = error %}
      <error type="{{ kind }}" message="{{ message }}">{{ message }}</error>
      {%- endif %}
      <system-out>{{ summary }}</system-out>
    </testcase>
  </testsuite>
</testsuites>
