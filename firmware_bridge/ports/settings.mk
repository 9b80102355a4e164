# Keeps SETTINGS, the variables of the last build, in the file BUILT_WITH. If one has changed, in the Makefile or
# on the command line, all that depends on that file is built again.
export SETTINGS
ifneq ($(SETTINGS),$(shell cat $(BUILT_WITH) 2>/dev/null))
.PHONY: $(BUILT_WITH)
endif
$(BUILT_WITH):
	@mkdir -p $(@D)
	@printf '%s\n' "$$SETTINGS" > $@
