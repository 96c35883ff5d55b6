<mujoco model="an arm beside a hand">
  <compiler angle="radian"/>
  <option timestep="0.005"/>
  <default>
    <joint armature="0.1" damping="0.5"/>
    <geom type="capsule" size="0.05" rgba="0.9 0.5 0.1 1"/>
    <motor ctrlrange="-1 1"/>
  </default>
  <worldbody>
    <light pos="0 -1 3"/>
    <geom name="table" type="plane" size="2 2 1" rgba="0.8 0.8 0.8 1"/>
    <body name="column" pos="0 0 0.06">
      <joint name="waist" axis="0 0 1" range="-2.5 2.5"/>
      <geom name="column" fromto="0 0 0 0 0 0.3" mass="4"/>
      <body name="upper arm" pos="0 0 0.3">
        <joint name="shoulder" axis="0 1 0" range="-1.5 0.5"/>
        <geom name="upper arm" fromto="0 0 0 0.4 0 0" mass="3"/>
        <body name="forearm" pos="0.4 0 0">
          <joint name="elbow" axis="0 1 0" range="-0.5 2"/>
          <geom name="forearm" fromto="0 0 0 0.4 0 0" size="0.04" mass="2"/>
        </body>
      </body>
    </body>
    <!-- The hand pushes nothing. A push would be outside the arm's model, and so an alarm. -->
    <body name="hand" mocap="true" pos="1.8 0 0.5">
      <geom name="hand" type="sphere" size="0.08" contype="0" conaffinity="0" rgba="0.2 0.4 0.8 1"/>
    </body>
  </worldbody>
  <actuator>
    <motor joint="waist" gear="40"/>
    <motor joint="shoulder" gear="60"/>
    <motor joint="elbow" gear="25"/>
  </actuator>
</mujoco>
