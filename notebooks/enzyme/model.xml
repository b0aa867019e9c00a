<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="enzyme" name="An invented enzyme that loses its activity">
    <listOfCompartments>
      <compartment id="tube" size="1"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="E" compartment="tube" initialConcentration="1"/>
      <species id="S" compartment="tube" initialConcentration="1"/>
      <species id="P" compartment="tube" initialConcentration="0"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="kcat" value="1"/>
      <parameter id="Km" value="1"/>
      <parameter id="decay" value="0.1"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="conversion" reversible="false">
        <listOfReactants><speciesReference species="S"/></listOfReactants>
        <listOfProducts><speciesReference species="P"/></listOfProducts>
        <listOfModifiers><modifierSpeciesReference species="E"/></listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><divide/>
              <apply><times/><ci>tube</ci><ci>kcat</ci><ci>E</ci><ci>S</ci></apply>
              <apply><plus/><ci>Km</ci><ci>S</ci></apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="inactivation" reversible="false">
        <listOfReactants><speciesReference species="E"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>tube</ci><ci>decay</ci><ci>E</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
