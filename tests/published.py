"""A NeuroML cell with one of nearly everything, and its equations written out again by hand."""

import numpy as np
from scipy import integrate

TEMPERATURE = 22.0

SODIUM = """<neuroml xmlns="http://www.neuroml.org/schema/neuroml2" id="sodium">
<ionChannel id="Na" type="ionChannelHH" conductance="10pS">
  <notes>A fast activation, and an inactivation with a time constant of its own.</notes>
  <gate id="m" type="quickGate" instances="3">
    <forwardRate type="risingRate" height="0.1per_ms"/>
    <reverseRate type="HHExpRate" rate="4000 per_s" midpoint="-0.06V" scale="-18mV"/>
  </gate>
  <gateHHratesTau id="h" instances="1">
    <q10Settings type="q10ExpTemp" q10Factor="3" experimentalTemp="12 degC"/>
    <forwardRate type="HHExpRate" rate="0.07per_ms" midpoint="-58mV" scale="-20mV"/>
    <reverseRate type="HHSigmoidRate" rate="1per_ms" midpoint="-28mV" scale="10mV"/>
    <timeCourse type="flooredTime"/>
  </gateHHratesTau>
</ionChannel>
<ComponentType name="risingRate" extends="baseVoltageDepRate">
  <Parameter name="height" dimension="per_time"/>
  <Constant name="VOLT" dimension="voltage" value="1 V"/>
  <Requirement name="vShift" dimension="voltage"/>
  <Dynamics>
    <DerivedVariable name="rate" exposure="r" dimension="per_time" value="height * u / (1 - exp(-u / 10))"/>
    <DerivedVariable name="u" dimension="none" value="1000 * (v - vShift) / VOLT + 33"/>
  </Dynamics>
</ComponentType>
<ComponentType name="flooredTime" extends="baseVoltageDepTime">
  <Constant name="LEAST" dimension="time" value="0.0012s"/>
  <Dynamics>
    <ConditionalDerivedVariable name="t" exposure="t" dimension="time">
      <Case value="1 / (alpha + beta)"/>
      <Case condition="(1 / (alpha + beta) .lt. LEAST) .and. (alpha .gt. 0)" value="LEAST"/>
    </ConditionalDerivedVariable>
  </Dynamics>
</ComponentType>
<ComponentType name="quickGate" extends="gateHHrates">
  <Dynamics>
    <DerivedVariable name="alpha" dimension="per_time" select="forwardRate/r"/>
    <DerivedVariable name="beta" dimension="per_time" select="reverseRate/r"/>
    <DerivedVariable name="fcond" dimension="none" value="(alpha / (alpha + beta))^instances"/>
  </Dynamics>
</ComponentType>
</neuroml>"""

CELL = """<?xml version="1.0" encoding="UTF-8"?>
<neuroml xmlns="http://www.neuroml.org/schema/neuroml2" id="all">
<include href="channels/Na.channel.nml"/>
<ionChannelPassive id="pas" conductance="10pS"/>
<ionChannelHH id="K" conductance="20pS">
  <q10ConductanceScaling q10Factor="1.5" experimentalTemp="32degC"/>
  <gateFractional id="n" instances="4">
    <q10Settings type="q10Fixed" fixedQ10="2"/>
    <subGate id="fast" fractionalConductance="0.8">
      <steadyState type="HHSigmoidVariable" rate="1" midpoint="-35mV" scale="14mV"/>
      <timeCourse type="fixedTimeCourse" tau="3ms"/>
    </subGate>
    <subGate id="slow" fractionalConductance="0.2">
      <steadyState type="HHSigmoidVariable" rate="1" midpoint="-30mV" scale="10mV"/>
      <timeCourse type="fixedTimeCourse" tau="20ms"/>
    </subGate>
  </gateFractional>
</ionChannelHH>
<ionChannelHH id="Ca" conductance="10pS">
  <gateHHInstantaneous id="s" instances="2">
    <steadyState type="HHSigmoidVariable" rate="1" midpoint="-20mV" scale="9mV"/>
  </gateHHInstantaneous>
</ionChannelHH>
<ionChannelHH id="KCa" conductance="10pS">
  <gate id="z" type="boundGate" instances="1" half="2e-9 mol_per_cm3"/>
</ionChannelHH>
<ComponentType name="boundGate" extends="gate">
  <Parameter name="half" dimension="concentration"/>
  <Constant name="RATE" dimension="per_time" value="200Hz"/>
  <Requirement name="caConc" dimension="concentration"/>
  <Dynamics>
    <StateVariable name="q" dimension="none" exposure="q"/>
    <DerivedVariable name="fcond" dimension="none" exposure="fcond" value="q^instances"/>
    <TimeDerivative variable="q" value="RATE * (caConc / half * (1 - q) - q)"/>
    <OnStart><StateAssignment variable="q" value="caConc / (caConc + half)"/></OnStart>
  </Dynamics>
</ComponentType>
<decayingPoolConcentrationModel id="shell" ion="ca" restingConc="1e-4mM"
  decayConstant="30ms" shellThickness="4um"/>
<cell id="everything">
  <morphology id="cone">
    <segment id="0"><proximal x="0" y="0" z="0" diameter="20"/>
      <distal x="3" y="4" z="12" diameter="14"/></segment>
    <segmentGroup id="soma"><member segment="0"/></segmentGroup>
    <segmentGroup id="body"><include segmentGroup="soma"/></segmentGroup>
    <segmentGroup id="dendrites"/>
  </morphology>
  <biophysicalProperties id="properties">
    <membraneProperties>
      <channelPopulation id="K_all" ionChannel="K" number="6000" erev="-90mV" ion="k"/>
      <channelDensity id="pas_all" ionChannel="pas" condDensity="1 S_per_m2" erev="-65mV" ion="non_specific"/>
      <channelDensity id="far" ionChannel="pas" condDensity="9 S_per_m2" erev="0mV" segmentGroup="dendrites"/>
      <channelDensity id="KCa_all" ionChannel="KCa" condDensity="0.0005 S_per_cm2" erev="-90mV" ion="k"/>
      <channelDensityVShift id="Na_all" ionChannel="Na" condDensity="35 mS_per_cm2" erev="55mV" ion="na"
        vShift="-2mV" segmentGroup="body"/>
      <channelDensityNernst id="CaN_all" ionChannel="Ca" condDensity="0.3 mS_per_cm2" ion="ca"/>
      <channelDensityGHK id="CaG_all" ionChannel="Ca" permeability="5e-5 cm_per_s" ion="ca"/>
      <spikeThresh value="0mV"/>
      <specificCapacitance value="0.012 F_per_m2"/>
      <initMembPotential value="-68mV"/>
    </membraneProperties>
    <intracellularProperties>
      <species id="ca" ion="ca" concentrationModel="shell" initialConcentration="2e-4mM"
        initialExtConcentration="2mM"/>
    </intracellularProperties>
  </biophysicalProperties>
</cell>
<network id="net" type="networkWithTemperature" temperature="22degC"/>
</neuroml>"""

AREA_UM2 = np.pi * 17 * np.hypot(13, 3)


def write_cell(folder, old="", new=""):
    """With one change, in either of its files."""
    assert old in CELL + SODIUM
    (folder / "channels").mkdir(exist_ok=True)
    for name, text in (("channels/Na.channel.nml", SODIUM), ("cell.nml", CELL)):
        (folder / name).write_text(text.replace(old, new) if old else text)
    return folder / "cell.nml"


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def drift(state, injected=0.0):
    """Of V, the gates n (fast and slow), z and h, and calcium. `injected` is in uA/cm2."""
    v, fast, slow, z, h, ca = state
    rt_over_zf = 8.3144621 * (273.15 + TEMPERATURE) / (2 * 96485.3)
    x, s = v / 1000 / rt_over_zf, sigmoid((v + 20) / 9)
    amperes_per_m2 = 5e-7 * 2 * 96485.3 * x * (ca - 2 * np.exp(-x)) / (1 - np.exp(-x))
    calcium = s**2 * (0.3 * (v - 1000 * rt_over_zf * np.log(2 / ca)) + 100 * amperes_per_m2)
    opening = 0.1 * (v + 35) / (1 - np.exp(-(v + 35) / 10))
    m = opening / (opening + 4 * np.exp(-(v + 60) / 18))
    potassium = 6000 * 20e-9 / (AREA_UM2 * 1e-8) / 1.5 * (0.8 * fast + 0.2 * slow) ** 4 + 0.5 * z
    outward = 35 * m**3 * h * (v - 55) + potassium * (v + 90) + 0.1 * (v + 65) + calcium
    alpha, beta = 0.07 * np.exp(-(v + 58) / 20), sigmoid((v + 28) / 10)
    radius = np.sqrt(AREA_UM2 / 4 / np.pi)
    shell_m3 = 4 / 3 * np.pi * (radius**3 - (radius - 4) ** 3) * 1e-18
    return np.array(
        [
            (injected - outward) / 1.2,
            (sigmoid((v + 35) / 14) - fast) / 1.5,
            (sigmoid((v + 30) / 10) - slow) / 10,
            0.2 * (ca / 2e-3 * (1 - z) - z),
            3 * (alpha / (alpha + beta) - h) / max(1 / (alpha + beta), 1.2),
            -calcium * AREA_UM2 * 1e-14 / (2 * 96485.3 * shell_m3) / 1000 + (1e-4 - ca) / 30,
        ]
    )


def exact_path(time, picoamperes):
    alpha, beta = 0.07 * np.exp(0.5), sigmoid(-4)
    first = [-68, sigmoid(-33 / 14), sigmoid(-3.8), 1 / 11, alpha / (alpha + beta), 2e-4]
    return solve(lambda state: drift(state, 100 * picoamperes / AREA_UM2), first, time)


def solve(slopes, first, time):
    options = {"t_eval": time, "rtol": 1e-8, "atol": 1e-11, "method": "LSODA"}
    return integrate.solve_ivp(lambda _, state: slopes(state), (0, time[-1]), first, **options).y


def crossings(time, voltage):
    """Upwards through -10 mV, interpolated."""
    k = np.flatnonzero((voltage[1:] > -10) & (voltage[:-1] <= -10))
    return time[k] + (time[k + 1] - time[k]) * (-10 - voltage[k]) / (voltage[k + 1] - voltage[k])
