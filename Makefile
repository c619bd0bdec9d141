PYTHON ?= python3
VENV := .venv
# spark-submit finds Spark and its Python through PATH. Another Spark's settings must not leak in.
ACTIVE = env -u SPARK_HOME -u SPARK_REMOTE PATH="$(CURDIR)/$(1)/bin:$$PATH" SPARK_LOCAL_IP=127.0.0.1 \
	PYSPARK_PYTHON=python PYSPARK_DRIVER_PYTHON=python
RUN := $(call ACTIVE,$(VENV))
SUBMIT := $(RUN) SPARK_CONF_DIR=conf spark-submit --master 'local[*]'

.PHONY: demo test lint java clean

demo: java $(VENV)/.installed
	@$(RUN) python jobs/demo_table.py build/demo/customers
	@printf '\n== A label that depends on the features\n'
	@$(SUBMIT) jobs/sketched_f_test.py --config conf/example.toml
	@printf '\n== A label that does not\n'
	@$(SUBMIT) jobs/sketched_f_test.py --config conf/example.toml --label survey_score

test: java $(VENV)/.installed
	@$(RUN) pytest $(ARGS)

lint: $(VENV)/.installed
	@$(RUN) ruff check .
	@$(RUN) ruff format --check .
	@$(RUN) mypy

java:
	@sh scripts/ensure-java.sh

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable '.[spark,test,lint]'
	@touch $@

clean:
	rm -rf .venv .venv-oldest build dist
